import io.debezium.engine.ChangeEvent;
import io.debezium.engine.DebeziumEngine;
import io.debezium.engine.format.Json;
import java.util.Properties;

/** Runs Debezium with the settings KEY=VALUE, and prints each message as "> TOPIC VALUE" until it is ended. */
public class PrintChanges {
  public static void main(String[] settings) {
    Properties properties = new Properties();
    for (String setting : settings) {
      String[] parts = setting.split("=", 2);
      properties.setProperty(parts[0], parts[1]);
    }
    DebeziumEngine.create(Json.class)
        .using(properties)
        .using((success, message, error) -> System.err.println(message))
        .notifying(
            (changes, committer) -> {
              for (ChangeEvent<String, String> change : changes) {
                System.out.println("> " + change.destination() + " " + change.value());
                committer.markProcessed(change);
              }
              committer.markBatchFinished();
            })
        .build()
        .run();
  }
}
