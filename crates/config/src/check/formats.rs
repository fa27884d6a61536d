//! The schema's `format`s for text.

use url::Url;

use crate::model::package::{is_image, is_requirement};
use crate::model::telemetry::collector_url;
use crate::model::units::duration;
use crate::{HostRule, Listen, Package, Paths, Published, SessionStore};

/// What a value should have been, and an example or remedy.
pub(super) struct Expected(pub(super) &'static str, pub(super) &'static str);

/// Checks `text`, and returns the spelling that the model gets.
pub(super) fn normalise(format: &str, text: &str) -> Result<String, Expected> {
    let trimmed = text.trim();
    let unchanged_if = |is_valid: bool| is_valid.then(|| trimmed.to_owned());
    match format {
        "time-span" => unchanged_if(duration::parse(text).is_some_and(|duration| !duration.is_zero())).ok_or(
            Expected("a duration above zero", "write a number and a unit, such as `500ms`, `30s` or `1h30m`"),
        ),
        "address" => unchanged_if(Listen::parse(trimmed).is_some()).ok_or(Expected(
            "a host and a port up to 65535",
            "write it like `127.0.0.1:4483` or `[::1]:4483`",
        )),
        "http-url" => unchanged_if(http_url(text).is_some())
            .ok_or(Expected("an http or https URL", "write it like `https://mcp.example.com/mcp`")),
        "base-url" => unchanged_if(http_url(text).is_some_and(|url| is_bare(&url))).ok_or(Expected(
            "an http or https URL without a user, query or fragment",
            "write it like `https://mcp.example.com`",
        )),
        "origin" => origin(trimmed).ok_or(Expected(
            "an origin: a scheme, a host and an optional port",
            "write it like `https://app.example.com`, with no path or wildcard",
        )),
        "host" => (Listen::parse_host(trimmed).is_some()
            || trimmed.contains(':') && Listen::parse(trimmed).is_some())
        .then(|| trimmed.to_ascii_lowercase())
        .ok_or(Expected("a host name", "write it like `mcp.example.com`, with no scheme or wildcard")),
        "identifier" => unchanged_if(is_identifier(trimmed))
            .ok_or(Expected("a plain identifier", "use letters, digits and `_`, with no `::`")),
        "token" => unchanged_if(trimmed.chars().all(|c| c.is_ascii_graphic()))
            .ok_or(Expected("ASCII without spaces", "write the token alone, without `Bearer`")),
        "collector" => unchanged_if(collector_url(trimmed, false).is_some()).ok_or(Expected(
            "an http or https URL without a user, or a host and a port",
            "write it like `http://localhost:4318`; credentials go in `headers`",
        )),
        "header" => unchanged_if(is_header_name(trimmed))
            .ok_or(Expected("a header's name", "use letters, digits and `-`")),
        "scope" => unchanged_if(
            !trimmed.is_empty() && trimmed.chars().all(|c| c.is_ascii_graphic() && !"\"\\".contains(c)),
        )
        .ok_or(Expected("one scope", "write a list, as in `[openid, email]`")),
        "region" => unchanged_if(
            !trimmed.is_empty() && trimmed.chars().all(|c| c.is_ascii_alphanumeric() || c == '-'),
        )
        .ok_or(Expected("an AWS region", "write it like `eu-west-1`")),
        "role-arn" => unchanged_if(
            trimmed.starts_with("arn:") && trimmed.contains(":iam::") && trimmed.contains(":role/"),
        )
        .ok_or(Expected("the ARN of a role", "write it like `arn:aws:iam::123456789012:role/reader`")),
        "ratio" => unchanged_if(trimmed.parse().is_ok_and(|ratio| (0.0..=1.0).contains(&ratio)))
            .ok_or(Expected("a sampling rate between 0.0 and 1.0", "write `0.1` to keep one trace in ten")),
        "key" => unchanged_if(trimmed.chars().count() >= 32)
            .ok_or(Expected("at least 32 characters long", "`openssl rand -base64 32` makes a good one")),
        "database" => unchanged_if(
            Url::parse(trimmed).is_ok_and(|url| matches!(url.scheme(), "postgres" | "postgresql")),
        )
        .ok_or(Expected(
            "a SQLite file or a PostgreSQL URL",
            "write it like `sqlite://tollhouse.db` or `postgres://user:password@host/name`",
        )),
        "session-store" => SessionStore::try_from(trimmed.to_owned())
            .map(|_| trimmed.to_owned())
            .map_err(|help| Expected("`memory` or the URL of Redis or Valkey", help)),
        "key-prefix" => {
            unchanged_if(trimmed.chars().all(|c| c.is_ascii_graphic()) && !trimmed.contains("{}"))
                .ok_or(Expected("ASCII without spaces or `{}`", "write it like `tollhouse:`"))
        }
        "image" | "image-or-package" => unchanged_if(
            is_image(trimmed) || format != "image" && Package::parse(trimmed).is_some(),
        )
        .ok_or(Expected(
            "an image or a package",
            "write it like `example/fetch:1`, `npx://NAME`, `uvx://NAME`, `dnx://NAME` or `go://MODULE`",
        )),
        "requirement" => unchanged_if(is_requirement(trimmed))
            .ok_or(Expected("a package's name", "it cannot be empty or start with `-`")),
        "host-rule" => HostRule::try_from(text.to_owned())
            .map(|_| trimmed.to_owned())
            .map_err(|help| Expected("a host", help)),
        "published" => Published::try_from(trimmed.to_owned())
            .map(|_| trimmed.to_owned())
            .map_err(|help| Expected("a pair of ports", help)),
        "url-path" => unchanged_if(Paths::is_plain(trimmed))
            .ok_or(Expected("a path with no query", "write it like `/v1/mcp`")),
        _ => normalise_for_registry(format, trimmed).unwrap_or_else(|| Ok(text.to_owned())),
    }
}

fn normalise_for_registry(format: &str, text: &str) -> Option<Result<String, Expected>> {
    let is_word = |also: &str| {
        text.starts_with(char::is_alphanumeric)
            && text.ends_with(char::is_alphanumeric)
            && text.chars().all(|c| c.is_ascii_alphanumeric() || also.contains(c))
    };
    let (is_valid, expected) = match format {
        "label" => (
            is_word("-") && text.len() <= 63 && !text.contains(char::is_uppercase),
            Expected("a DNS label", "use at most 63 lower-case letters, digits and `-`"),
        ),
        "namespace" => (is_word("-."), Expected("a domain in reverse", "write it like `com.example`")),
        "git-ref" => (
            !text.is_empty()
                && !text.starts_with('-')
                && !text.contains(|c: char| c <= ' ' || "~^:?*[\\".contains(c)),
            Expected("the name of a branch or a tag", "write it like `main` or `v1.0`"),
        ),
        "git-commit" => (
            (4..=64).contains(&text.len()) && text.chars().all(|c| c.is_ascii_hexdigit()),
            Expected("a commit's hash", "write its hexadecimal digits"),
        ),
        "repository" => (
            !text.starts_with('-') && !text.contains(char::is_control),
            Expected("a URL or a folder", "write it like `https://git.example.com/catalog.git`"),
        ),
        _ => return None,
    };
    Some(if is_valid { Ok(text.to_owned()) } else { Err(expected) })
}

pub(super) fn is_url(format: &str) -> bool {
    matches!(format, "http-url" | "base-url" | "origin" | "collector")
}

pub fn is_header_name(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "!#$%&'*+-.^_`|~".contains(c))
}

fn http_url(text: &str) -> Option<Url> {
    Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
}

fn is_bare(url: &Url) -> bool {
    url.username().is_empty() && url.password().is_none() && url.query().is_none() && url.fragment().is_none()
}

/// Any scheme will do, since editors and browser extensions have their own.
fn origin(text: &str) -> Option<String> {
    let url = Url::parse(text).ok().filter(|url| is_bare(url) && matches!(url.path(), "" | "/"))?;
    let host = url.host_str().filter(|host| !host.contains('*'))?.to_ascii_lowercase();
    let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
    Some(format!("{}://{host}{port}", url.scheme()))
}

fn is_identifier(text: &str) -> bool {
    text.starts_with(|c: char| !c.is_ascii_digit())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}
