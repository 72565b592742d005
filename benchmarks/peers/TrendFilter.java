import static java.nio.charset.StandardCharsets.UTF_8;

import java.nio.ByteBuffer;
import java.util.Arrays;
import java.util.Properties;
import org.apache.commons.numbers.gamma.Erfc;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.processor.api.Processor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;

/**
 * The linear trend's Kalman filter on Kafka Streams, as fast as we could make it: scalar arithmetic,
 * msgpack by hand, a cached in-memory store and large batches. It writes the worker's result fields.
 *
 * <p>Arguments: bootstrap, app, state folder, commit interval in ms, model version, and the variances of
 * the observation, the level, the slope and the start.
 */
public final class TrendFilter implements Processor<byte[], byte[], byte[], byte[]> {
    private static final String STORE = "states";
    private static final double LOG_2_PI = Math.log(2 * Math.PI);
    private static final double Z_95 = 1.959963984540054;
    private static final byte ONE = (byte) 0x91, TWO = (byte) 0x92, FLOAT = (byte) 0xcb;
    private static final byte[] SERIES = text("series"), T = text("t"), GAP = text("gap"),
            REVISION = text("revision"), STATE = text("state"), STATE_VAR = text("state_var"),
            ESTIMATE = text("estimate"), EXPECTED = text("expected"), EXPECTED_VAR = text("expected_var"),
            LOGLIK = text("loglik"), P_VALUE = text("p_value"), FORECAST = text("forecast"),
            FORECAST_VAR = text("forecast_var"), LOWER = text("forecast_lower"),
            UPPER = text("forecast_upper"), VALUE = text("value");

    private final double obsVar, levelVar, slopeVar, startVar;
    private final byte[] labels;
    private final ByteBuffer out = ByteBuffer.allocate(1024);
    private ProcessorContext<byte[], byte[]> context;
    private KeyValueStore<byte[], byte[]> store;
    private long t, last;
    private double y, level, slope, p00, p01, p11;

    private TrendFilter(String version, double[] variances) {
        obsVar = variances[0];
        levelVar = variances[1];
        slopeVar = variances[2];
        startVar = variances[3];
        for (String word : new String[] {"model", "model", "version", version, "status", "ok"}) {
            out.put(text(word));
        }
        labels = Arrays.copyOf(out.array(), out.position());
    }

    @Override
    public void init(ProcessorContext<byte[], byte[]> context) {
        this.context = context;
        store = context.getStateStore(STORE);
    }

    @Override
    public void process(Record<byte[], byte[]> record) {
        decode(ByteBuffer.wrap(record.value()));
        load(store.get(record.key()));
        if (t <= last) {
            return;
        }
        for (long period = last; period < t; period++) {
            level += slope;
            p00 += 2 * p01 + p11 + levelVar;
            p01 += p11;
            p11 += slopeVar;
        }
        double expected = level, variance = p00 + obsVar, error = y - level;
        double levelGain = p00 / variance, slopeGain = p01 / variance;
        level += levelGain * error;
        slope += slopeGain * error;
        p11 -= slopeGain * p01;
        p01 -= levelGain * p01;
        p00 -= levelGain * p00;
        ByteBuffer state = ByteBuffer.allocate(48).putLong(t).putDouble(level).putDouble(slope);
        store.put(record.key(), state.putDouble(p00).putDouble(p01).putDouble(p11).array());
        context.forward(record.withValue(encode(record.key(), expected, variance, error * error / variance)));
    }

    private void load(byte[] stored) {
        if (stored == null) {
            last = t - 1;
            level = slope = p01 = 0;
            p00 = p11 = startVar;
            return;
        }
        ByteBuffer state = ByteBuffer.wrap(stored);
        last = state.getLong();
        level = state.getDouble();
        slope = state.getDouble();
        p00 = state.getDouble();
        p01 = state.getDouble();
        p11 = state.getDouble();
    }

    /** Reads {"t": step, "y": value} and nothing else. */
    private void decode(ByteBuffer in) {
        for (int fields = in.get() & 15; fields > 0; fields--) {
            in.get();
            byte name = in.get();
            int tag = in.get() & 255;
            if (name == 'y') {
                y = in.getDouble();
            } else {
                t = tag < 128 ? tag : tag == 0xcc ? in.get() & 255 : tag == 0xcd ? in.getChar() : in.getInt();
            }
        }
    }

    private byte[] encode(byte[] key, double expected, double variance, double squares) {
        double forecast = level + slope, forecastVar = p00 + 2 * p01 + p11 + levelVar + obsVar;
        double width = Z_95 * Math.sqrt(forecastVar);
        out.clear().put((byte) 0xde).putShort((short) 19);
        out.put(SERIES).put((byte) (0xa0 + key.length)).put(key).put(labels);
        whole(T, t);
        whole(GAP, t - last - 1);
        whole(REVISION, 0);
        out.put(STATE).put(TWO).put(FLOAT).putDouble(level).put(FLOAT).putDouble(slope);
        out.put(STATE_VAR).put(TWO).put(FLOAT).putDouble(p00).put(FLOAT).putDouble(p11);
        out.put(ESTIMATE).put(ONE).put(FLOAT).putDouble(level);
        out.put(EXPECTED).put(ONE).put(FLOAT).putDouble(expected);
        out.put(EXPECTED_VAR).put(ONE).put(FLOAT).putDouble(variance);
        out.put(LOGLIK).put(FLOAT).putDouble(-0.5 * (LOG_2_PI + Math.log(variance) + squares));
        out.put(P_VALUE).put(FLOAT).putDouble(Erfc.value(Math.sqrt(squares / 2)));
        out.put(FORECAST).put(ONE).put(ONE).put(FLOAT).putDouble(forecast);
        out.put(FORECAST_VAR).put(ONE).put(ONE).put(FLOAT).putDouble(forecastVar);
        out.put(LOWER).put(ONE).put(ONE).put(FLOAT).putDouble(forecast - width);
        out.put(UPPER).put(ONE).put(ONE).put(FLOAT).putDouble(forecast + width);
        out.put(VALUE).put(ONE).put(FLOAT).putDouble(y);
        return Arrays.copyOf(out.array(), out.position());
    }

    private void whole(byte[] name, long number) {
        if (number < 128) {
            out.put(name).put((byte) number);
        } else {
            out.put(name).put((byte) 0xce).putInt((int) number);
        }
    }

    private static byte[] text(String word) {
        byte[] bytes = word.getBytes(UTF_8);
        return ByteBuffer.allocate(bytes.length + 1).put((byte) (0xa0 + bytes.length)).put(bytes).array();
    }

    public static void main(String[] arguments) {
        String app = arguments[1];
        double[] variances = Arrays.stream(arguments, 5, 9).mapToDouble(Double::parseDouble).toArray();
        Properties settings = new Properties();
        settings.put("bootstrap.servers", arguments[0]);
        settings.put("application.id", app);
        settings.put("state.dir", arguments[2]);
        settings.put("commit.interval.ms", arguments[3]);
        settings.put("processing.guarantee", "exactly_once_v2");
        settings.put("default.key.serde", Serdes.ByteArraySerde.class);
        settings.put("default.value.serde", Serdes.ByteArraySerde.class);
        settings.put("statestore.cache.max.bytes", 256 << 20);
        settings.put("max.poll.records", 10_000);
        settings.put("buffered.records.per.partition", 100_000);
        settings.put("batch.size", 512 << 10);
        settings.put("buffer.memory", 128 << 20);
        settings.put("enable.metrics.push", false);

        var states = Stores.keyValueStoreBuilder(
                Stores.inMemoryKeyValueStore(STORE), Serdes.ByteArray(), Serdes.ByteArray());
        Topology topology = new Topology()
                .addSource("in", app + ".observations")
                .addProcessor("filter", () -> new TrendFilter(arguments[4], variances), "in")
                .addStateStore(states.withCachingEnabled(), "filter")
                .addSink("out", app + ".results", "filter");
        new KafkaStreams(topology, settings).start();
    }
}
