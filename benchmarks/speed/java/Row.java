import com.fasterxml.jackson.annotation.JsonIgnoreProperties;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.ObjectReader;
import com.fasterxml.jackson.module.blackbird.BlackbirdModule;
import java.io.IOException;

/** One message, as Jackson binds it. */
@JsonIgnoreProperties(ignoreUnknown = true)
public final class Row {
    private static final ObjectReader READER =
            new ObjectMapper().registerModule(new BlackbirdModule()).readerFor(Row.class);

    public String experiment, user_id, arm;
    public double revenue, orders, pre_revenue, pre_orders;

    /** The row, or null for a message that is none. */
    static Row parse(byte[] message) {
        try {
            Row row = READER.readValue(message);
            return row == null || row.experiment == null || row.arm == null ? null : row;
        } catch (IOException malformed) {
            return null;
        }
    }

    double[] numbers() {
        return new double[] {revenue, orders, pre_revenue, pre_orders};
    }
}
