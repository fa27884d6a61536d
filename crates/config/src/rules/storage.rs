//! The rules for `storage`.

use crate::tree::Node;
use crate::{RedisUrl, Report};

const SAME_KEY: &str = "give all gateways on it the same one; `openssl rand -base64 32` makes one";

pub(super) fn check(storage: &Node, report: &mut Report) {
    let has_key = storage.has("key");
    if let Some(database) = storage.get("database").filter(|_| !has_key)
        && database.text().is_some_and(|url| url.starts_with("postgres"))
    {
        report.error(database.place(), "PostgreSQL needs `storage.key`", SAME_KEY);
    }
    let Some(sessions) = storage.get("sessions").filter(|sessions| sessions.text() != Some("memory")) else {
        if let Some(redis) = storage.get("redis").filter(|_| !storage.has("sessions")) {
            report.error(
                redis.place(),
                "`redis` has no effect without `sessions`",
                "set it to the store's URL",
            );
        }
        return;
    };
    if !has_key && !sessions.is_faulty() {
        if storage.at(&["redis", "keeps_key"]).and_then(Node::boolean) == Some(true) {
            let message = "the key is kept in Redis, so whoever reads that can open sessions, sign-ins, and the tokens and calls that replicas pass on";
            report.warning(sessions.place(), message, "set `storage.key`, in a second file if need be");
        } else {
            report.error(sessions.place(), "Redis needs `storage.key`", SAME_KEY);
        }
    }
    for (given, missing) in [("cert_file", "key_file"), ("key_file", "cert_file")] {
        if let Some(file) =
            storage.at(&["redis", given]).filter(|_| storage.at(&["redis", missing]).is_none())
        {
            report.error(file.place(), format!("`{given}` needs `{missing}`"), "add it");
        }
    }
    let is_plain = sessions.text().and_then(|url| RedisUrl::parse(url).ok()).is_some_and(|url| !url.is_tls);
    for file in
        ["ca_file", "cert_file"].iter().filter_map(|key| storage.at(&["redis", key])).filter(|_| is_plain)
    {
        let message = format!("`{}` has no effect, since `sessions` asks for no TLS", file.key_name());
        report.error(file.place(), message, "begin the URL with `rediss`");
    }
}
