import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.Properties;
import org.apache.kafka.clients.producer.Callback;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.ByteArraySerializer;
import org.apache.kafka.common.serialization.StringSerializer;

/** Deals the lines of standard input out to a topic's partitions in turn. Usage: TOPIC [SETTING=VALUE ...] */
public final class Loader {
    public static void main(String[] arguments) throws IOException {
        String topic = arguments[0];
        var settings = new Properties();
        for (int index = 1; index < arguments.length; index++) {
            String[] setting = arguments[index].split("=", 2);
            settings.put(setting[0], setting[1]);
        }
        Callback haltOnError = (metadata, error) -> {
            if (error != null) {
                error.printStackTrace();
                Runtime.getRuntime().halt(1);
            }
        };
        var lines = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8), 1 << 16);
        try (var producer = new KafkaProducer<>(settings, new ByteArraySerializer(), new StringSerializer())) {
            int partitions = producer.partitionsFor(topic).size();
            System.out.println("ready");
            int partition = 0;
            for (String line = lines.readLine(); line != null; line = lines.readLine()) {
                producer.send(new ProducerRecord<>(topic, partition, null, line), haltOnError);
                partition = (partition + 1) % partitions;
            }
        }
    }
}
