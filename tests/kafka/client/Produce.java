import java.util.Map;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.StringSerializer;

/** Writes 300 records under each codec. Arguments: BOOTSTRAP TOPIC CODEC... */
public class Produce {
  public static void main(String[] args) {
    for (int i = 2; i < args.length; i++) {
      String codec = args[i];
      Map<String, Object> settings =
          Map.of("bootstrap.servers", args[0], "compression.type", codec, "linger.ms", 200, "batch.size", 1 << 20);
      try (var producer = new KafkaProducer<>(settings, new StringSerializer(), new StringSerializer())) {
        for (int number = 0; number < 300; number++) {
          producer.send(new ProducerRecord<>(args[1], "k", codec + " reading " + number + " " + "x".repeat(200)));
        }
      }
    }
  }
}
