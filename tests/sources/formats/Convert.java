import java.math.BigDecimal;
import java.time.Instant;
import java.util.List;
import java.util.Map;
import org.apache.kafka.connect.data.*;
import org.apache.kafka.connect.json.JsonConverter;

/** Prints what Kafka Connect writes for one row under each format of decimals, and then for its key. */
public class Convert {
    static java.util.Date at(String time) {
        return java.util.Date.from(Instant.parse(time));
    }

    static void print(String decimals, Schema schema, Object value) {
        JsonConverter converter = new JsonConverter();
        converter.configure(Map.of("decimal.format", decimals), false);
        System.out.println(new String(converter.fromConnectData("topic", schema, value)));
    }

    public static void main(String[] arguments) {
        Schema schema = SchemaBuilder.struct()
            .field("at", Timestamp.SCHEMA)
            .field("day", Date.SCHEMA)
            .field("clock", Time.SCHEMA)
            .field("price", Decimal.schema(2))
            .field("none", Decimal.builder(2).optional().build())
            .field("steps", SchemaBuilder.array(Decimal.schema(3)).build())
            .field("by_phase", SchemaBuilder.map(Schema.INT32_SCHEMA, Decimal.schema(1)).build())
            .field("tags", SchemaBuilder.map(Schema.STRING_SCHEMA, Schema.STRING_SCHEMA).build())
            .field("raw", Schema.BYTES_SCHEMA)
            .build();
        Struct row = new Struct(schema)
            .put("at", at("2026-03-01T14:30:00.250Z"))
            .put("day", at("1969-12-31T00:00:00Z"))
            .put("clock", at("1970-01-01T14:30:00Z"))
            .put("price", new BigDecimal("-26588.24"))
            .put("steps", List.of(new BigDecimal("0.128"), new BigDecimal("0.000")))
            .put("by_phase", Map.of(3, new BigDecimal("229.9")))
            .put("tags", Map.of("site", "north"))
            .put("raw", new byte[] {1, -1});
        print("BASE64", schema, row);
        print("NUMERIC", schema, row);
        print("BASE64", Schema.INT64_SCHEMA, 17L);
    }
}
