import java.nio.ByteBuffer;

/** The count, means and centered cross-products (upper triangle, by rows) of four numbers. */
public final class Welford {
    private static final int WIDTH = 4;
    private static final int PAIRS = WIDTH * (WIDTH + 1) / 2;

    public long count;
    public final double[] means = new double[WIDTH];
    public final double[] products = new double[PAIRS];

    void add(double[] values) {
        count++;
        double weight = (count - 1.0) / count;
        int pair = 0;
        for (int i = 0; i < WIDTH; i++) {
            double deviation = values[i] - means[i];
            for (int j = i; j < WIDTH; j++) {
                products[pair++] += weight * deviation * (values[j] - means[j]);
            }
            means[i] += deviation / count;
        }
    }

    byte[] toBytes() {
        var buffer = ByteBuffer.allocate(Long.BYTES + Double.BYTES * (WIDTH + PAIRS)).putLong(count);
        buffer.asDoubleBuffer().put(means).put(products);
        return buffer.array();
    }

    static Welford fromBytes(byte[] bytes) {
        var buffer = ByteBuffer.wrap(bytes);
        var moments = new Welford();
        moments.count = buffer.getLong();
        buffer.asDoubleBuffer().get(moments.means).get(moments.products);
        return moments;
    }
}
