//! A file that cannot be read in one way is left alone, and never quoted.

use crate::{Home, fetch};

fn check(id: &str, content: impl AsRef<[u8]>, expected: &str) {
    let home = Home::with(id, &content);
    for error in
        [home.add(&fetch()).err(), home.remove(&fetch()).err(), home.client.servers(&home.folders).err()]
    {
        let error = error.expect(expected);
        assert_eq!(error.file, home.file());
        assert!(error.to_string().contains(expected), "{error}");
        assert!(!format!("{error} {error:?}").contains("hunter2"), "{error}");
    }
    assert_eq!(home.bytes(), content.as_ref());
}

#[test]
fn broken_syntax_is_reported_by_line() {
    check("cursor", "{\n\"a\": hunter2}", "line 2 cannot be read: invalid JSON");
    check("cursor", "{\"a\": \"hunter2\"\n\"b\": 1}", "invalid JSON");
    check("codex", "a = 1\r\nb = hunter2\r\n", "line 2 cannot be read: invalid TOML");
    check("goose", "a: 1\nb: hunter2: c\n", "line 2 cannot be read: invalid YAML");
    check("goose", "a: *hunter2\n", "line 1 cannot be read: invalid YAML");
}

#[test]
fn what_has_two_readings_is_refused() {
    check("cursor", "{\"mcpServers\": {},\n\"mcpServers\": {}}", "line 2 cannot be read: a key is repeated");
    check("cursor", r#"{"mcpServers": {"hunter2": {}, "hunter2": {}}}"#, "a key is repeated");
    check("codex", "hunter2 = 1\nhunter2 = 2\n", "line 2");
    check("goose", "hunter2: 1\nhunter2: 2\n", "line 2 cannot be read: a key is repeated");
    check("goose", "a: 1\n---\nb: 2\n", "line 2 cannot be read: a second document");
}

#[test]
fn another_shape_is_refused() {
    check("cursor", "[\"hunter2\"]", "the top level is not a map");
    check("cursor", r#"{"mcpServers": ["hunter2"]}"#, "`mcpServers` is not a map");
    check("continue", "mcpServers: {hunter2: {}}", "`mcpServers` is not a list");
}

#[test]
fn other_encodings_are_refused() {
    check("codex", b"a = 1\n# caf\xe9\n", "line 2 cannot be read: it is not text");
    check("goose", "a: 1\n\0b: 2\n", "line 2 cannot be read: it is not text");
    check("cursor", b"\xff\xfe{\0}", "it is not text");
}

#[test]
fn size_and_depth_are_bounded() {
    check("cursor", vec![b' '; (32 << 20) + 1], "larger than 32 MiB");
    check("cursor", "[".repeat(9999), "invalid JSON");
    check("codex", format!("a = {}", "[".repeat(9999)), "invalid TOML");
    check("goose", "- ".repeat(9999), "nested too deeply");
    let doubling = (1..40).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1));
    check(
        "goose",
        doubling.fold(format!("a0: &a0 {}\n", "x".repeat(999)), |all, line| all + &line),
        "too much",
    );
}
