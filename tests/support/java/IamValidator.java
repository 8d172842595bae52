import static java.nio.charset.StandardCharsets.UTF_8;

import java.net.URI;
import java.net.URLDecoder;
import java.security.MessageDigest;
import java.util.*;
import javax.crypto.Mac;
import javax.crypto.spec.SecretKeySpec;
import javax.security.auth.callback.Callback;
import javax.security.auth.login.AppConfigurationEntry;
import org.apache.kafka.common.security.auth.AuthenticateCallbackHandler;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerToken;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerValidatorCallback;

/** Stands in for MSK: it takes a token whose AWS Signature Version 4 is right for one made-up secret. */
public class IamValidator implements AuthenticateCallbackHandler {
    private record Token(String value, Set<String> scope, long lifetimeMs, String principalName, Long startTimeMs)
            implements OAuthBearerToken {}

    private Map<String, ?> options;

    public void configure(Map<String, ?> settings, String mechanism, List<AppConfigurationEntry> entries) {
        options = entries.get(0).getOptions();
    }

    public void handle(Callback[] callbacks) {
        if (callbacks[0] instanceof OAuthBearerValidatorCallback callback) {
            if (isSigned(callback.tokenValue())) {
                long now = System.currentTimeMillis();
                // A role's session is part of the principal. Its login is brief, so that tests see the next.
                String url = new String(Base64.getUrlDecoder().decode(callback.tokenValue()), UTF_8);
                String key = url.split("X-Amz-Credential=")[1].split("%2F")[0];
                long life = key.startsWith("ROLE-") ? 2_000 : 900_000;
                callback.token(new Token(callback.tokenValue(), Set.of(), now + life, key, now));
            } else {
                callback.error("access_denied", null, null);
            }
        }
    }

    private boolean isSigned(String token) {
        try {
            URI url = URI.create(new String(Base64.getUrlDecoder().decode(token), UTF_8));
            Map<String, String> query = new TreeMap<>();
            for (String pair : url.getRawQuery().split("&")) {
                query.put(pair.split("=")[0], pair.split("=")[1]);
            }
            query.remove("User-Agent");
            String signature = query.remove("X-Amz-Signature"), date = query.get("X-Amz-Date");
            String scope = date.substring(0, 8) + "/" + options.get("region") + "/kafka-cluster/aws4_request";
            StringJoiner signed = new StringJoiner("&");
            query.forEach((name, value) -> signed.add(name + "=" + value));
            String request = "GET\n/\n" + signed + "\nhost:" + url.getHost() + "\n\nhost\n" + sha256("");
            byte[] key = ("AWS4" + options.get("secret")).getBytes(UTF_8);
            for (String part : scope.split("/")) {
                key = hmac(key, part);
            }
            byte[] expected = hmac(key, String.join("\n", "AWS4-HMAC-SHA256", date, scope, sha256(request)));
            return URLDecoder.decode(query.get("Action"), UTF_8).equals("kafka-cluster:Connect")
                    && HexFormat.of().formatHex(expected).equals(signature);
        } catch (Exception malformed) {
            return false;
        }
    }

    private static byte[] hmac(byte[] key, String text) throws Exception {
        Mac mac = Mac.getInstance("HmacSHA256");
        mac.init(new SecretKeySpec(key, "HmacSHA256"));
        return mac.doFinal(text.getBytes(UTF_8));
    }

    private static String sha256(String text) throws Exception {
        return HexFormat.of().formatHex(MessageDigest.getInstance("SHA-256").digest(text.getBytes(UTF_8)));
    }

    public void close() {}
}
