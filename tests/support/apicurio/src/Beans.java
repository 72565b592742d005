package streamfilter;

import io.apicurio.common.apps.config.DynamicConfigPropertyList;
import java.util.ArrayList;
import javax.enterprise.inject.Produces;
import javax.inject.Singleton;

/** The list of settings that can be changed while the registry runs: none. */
public class Beans {
    @Produces
    @Singleton
    DynamicConfigPropertyList changeableSettings() {
        return new DynamicConfigPropertyList(new ArrayList<>());
    }
}
