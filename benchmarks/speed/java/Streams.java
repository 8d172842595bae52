import java.util.Properties;
import java.util.concurrent.CompletableFuture;
import org.apache.kafka.common.serialization.Serde;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StoreQueryParameters;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.errors.StreamsUncaughtExceptionHandler.StreamThreadExceptionResponse;
import org.apache.kafka.streams.processor.api.Processor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.QueryableStoreTypes;
import org.apache.kafka.streams.state.Stores;

/** Kafka Streams at its quickest with exactly-once state: a cached in-memory store, and no repartition. */
public final class Streams {
    private static final String STORE = "moments";
    private static final Serde<Welford> WELFORD =
            Serdes.serdeFrom((topic, moments) -> moments.toBytes(), (topic, bytes) -> Welford.fromBytes(bytes));

    public static void main(String[] arguments) throws Exception {
        Pass.serve(arguments[0], Streams::read);
    }

    private static void read(Pass.Request request, Pass pass) throws Exception {
        var settings = new Properties();
        settings.put("bootstrap.servers", request.address());
        settings.put("application.id", request.group());
        settings.put("processing.guarantee", "exactly_once_v2");
        settings.put("commit.interval.ms", 1000); // the product's interval; the default of 100 is slower
        settings.put("state.dir", "streams-state");

        var finished = new CompletableFuture<Void>();
        var store = Stores.keyValueStoreBuilder(Stores.inMemoryKeyValueStore(STORE), Serdes.String(), WELFORD);
        var bytes = Serdes.ByteArray().deserializer();
        var topology = new Topology()
                .addSource("rows", bytes, bytes, request.topic())
                .addProcessor("fold", () -> new Fold(pass, finished), "rows")
                .addStateStore(store.withCachingEnabled(), "fold");
        try (var streams = new KafkaStreams(topology, settings)) {
            streams.setUncaughtExceptionHandler(error -> {
                finished.completeExceptionally(error);
                return StreamThreadExceptionResponse.SHUTDOWN_CLIENT;
            });
            streams.start();
            finished.get();
            for (int partition = 0; partition < request.partitions(); partition++) {
                report(streams, partition, pass);
            }
        }
    }

    private static void report(KafkaStreams streams, int partition, Pass pass) {
        var query = StoreQueryParameters.fromNameAndType(STORE, QueryableStoreTypes.<String, Welford>keyValueStore());
        try (var entries = streams.store(query.withPartition(partition).enableStaleStores()).all()) {
            entries.forEachRemaining(entry -> {
                String[] key = entry.key.split("\t");
                pass.groups.add(new Pass.Group(partition, key[0], key[1], entry.value));
            });
        }
    }

    private static final class Fold implements Processor<byte[], byte[], Void, Void> {
        private final Pass pass;
        private final CompletableFuture<Void> finished;
        private KeyValueStore<String, Welford> store;

        Fold(Pass pass, CompletableFuture<Void> finished) {
            this.pass = pass;
            this.finished = finished;
        }

        @Override
        public void init(ProcessorContext<Void, Void> context) {
            store = context.getStateStore(STORE);
        }

        @Override
        public void process(Record<byte[], byte[]> message) {
            if (pass.over()) {
                return;
            }
            Row row = Row.parse(message.value());
            if (row != null) {
                String key = row.experiment + "\t" + row.arm;
                Welford stored = store.get(key);
                Welford moments = stored == null ? new Welford() : stored;
                moments.add(row.numbers());
                store.put(key, moments);
            }
            pass.countMessage();
            if (pass.over()) {
                finished.complete(null);
            }
        }
    }
}
