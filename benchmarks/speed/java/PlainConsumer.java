import java.time.Duration;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;

/** The least that Java can do: poll, parse, and add to a map. A crash loses everything. */
public final class PlainConsumer {
    private record Key(int partition, String experiment, String arm) {}

    public static void main(String[] arguments) throws Exception {
        Pass.serve(arguments[0], PlainConsumer::read);
    }

    private static void read(Pass.Request request, Pass pass) {
        Map<String, Object> settings = Map.of(
                "bootstrap.servers", request.address(),
                "group.id", request.group(),
                "auto.offset.reset", "earliest",
                "isolation.level", "read_committed",
                "max.poll.records", 10_000);
        var state = new HashMap<Key, Welford>();
        try (var consumer = new KafkaConsumer<>(settings, new ByteArrayDeserializer(), new ByteArrayDeserializer())) {
            consumer.subscribe(List.of(request.topic()));
            while (!pass.over()) {
                for (var message : consumer.poll(Duration.ofSeconds(1))) {
                    Row row = Row.parse(message.value());
                    if (row != null) {
                        var key = new Key(message.partition(), row.experiment, row.arm);
                        state.computeIfAbsent(key, absent -> new Welford()).add(row.numbers());
                    }
                    pass.countMessage();
                }
            }
        }
        state.forEach((key, moments) ->
                pass.groups.add(new Pass.Group(key.partition(), key.experiment(), key.arm(), moments)));
    }
}
