import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Rules such as a managed service has: no small segments, and one setting that nobody may touch. */
public class StrictPolicy implements CreateTopicPolicy {
    public void validate(RequestMetadata topic) {
        Map<String, String> settings = topic.configs();
        if (topic.topic().startsWith("__")) return;
        if (topic.topic().startsWith("forbidden")) throw new PolicyViolationException("not this name");
        if (settings.containsKey("segment.ms")) throw new PolicyViolationException("not yours to set");
        if (Long.parseLong(settings.getOrDefault("segment.bytes", "1073741824")) < 50 << 20)
            throw new PolicyViolationException("segments must have 50 MiB");
    }

    public void configure(Map<String, ?> settings) {}

    public void close() {}
}
