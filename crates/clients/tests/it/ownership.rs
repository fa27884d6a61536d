//! The user's entries, and the user's changes to ours, are never lost.

use tollhouse_clients::{CLIENTS, Entry, Problem};

use crate::{Home, entry, fetch};

#[test]
fn an_entry_that_points_elsewhere_is_neither_overwritten_nor_removed() {
    for client in CLIENTS {
        let home = Home::empty(client.id);
        home.add(&entry("fetch", "https://theirs.example")).unwrap();
        let before = home.bytes();
        let error = home.replace(&entry("fetch", "http://old"), &fetch()).unwrap_err();
        assert!(matches!(error.problem, Problem::NameTaken(_)), "{error}");
        assert!(error.to_string().starts_with(home.file().to_str().unwrap()));
        assert!(!home.remove(&fetch()).unwrap());
        assert!(!home.remove(&entry("other", "https://theirs.example")).unwrap());
        assert_eq!(home.bytes(), before);
    }
}

#[test]
fn an_entry_with_a_second_target_is_the_users() {
    for members in [r#""httpUrl": "u", "url": "theirs""#, r#""url": "u", "command": "theirs""#, ""] {
        let home = Home::with("gemini-cli", format!(r#"{{"mcpServers": {{"x": {{{members}}}}}}}"#));
        assert!(matches!(home.add(&entry("x", "u")).unwrap_err().problem, Problem::NameTaken(_)));
    }
}

#[test]
fn an_update_keeps_what_the_user_added() {
    for (id, before, after) in [
        (
            "cline",
            r#"{"mcpServers": {"x": {"url": "old", /* c */ "autoApprove": ["a"], "type": "streamableHttp"}}}"#,
            r#"{"mcpServers": {"x": {"url": "new", /* c */ "autoApprove": ["a"], "type": "sse"}}}"#,
        ),
        (
            "gemini-cli",
            "{\"mcpServers\": {\n  \"x\": {\n    \"httpUrl\": \"old\",\n    \"trust\": true\n  }\n}}",
            "{\"mcpServers\": {\n  \"x\": {\n    \"trust\": true,\n    \"url\": \"new\"\n  }\n}}",
        ),
        (
            "goose",
            "extensions:\n  x:\n    uri: 'old' # c\n    enabled: false\n",
            "extensions:\n  x:\n    uri: new # c\n    enabled: false\n    type: sse\n",
        ),
        (
            "mistral-vibe",
            "[[mcp_servers]]\nname = 'x'\nurl = 'old' # c\n\n[mcp_servers.headers]\nA = 'b'\n",
            "[[mcp_servers]]\nname = 'x'\nurl = \"new\" # c\ntransport = \"http\"\n\n[mcp_servers.headers]\nA = 'b'\n",
        ),
    ] {
        let home = Home::with(id, before);
        home.replace(&entry("x", "old"), &Entry { is_sse: true, ..entry("x", "new") }).expect(before);
        assert_eq!(home.text(), after);
    }
}

#[test]
fn an_edit_that_an_alias_would_spread_is_refused() {
    for text in ["extensions: &all\n  a: {}\ncopy: *all\n", "all: &all\n  a: {}\nextensions: *all\n"] {
        let home = Home::with("goose", text);
        assert!(matches!(home.add(&fetch()).unwrap_err().problem, Problem::SideEffect));
        assert_eq!(home.text(), text);
    }
}

#[test]
fn a_client_without_urls_needs_a_bridge() {
    let error = Home::empty("claude-desktop").add(&Entry { bridge: Vec::new(), ..fetch() }).unwrap_err();
    assert!(matches!(error.problem, Problem::NoBridge));
}
