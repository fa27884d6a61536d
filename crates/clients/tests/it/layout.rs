//! An edit keeps the rest of the file.

use crate::{Home, URL, entry, fetch};

/// Files in which an entry leaves no trace.
pub(crate) const FILES: &[(&str, &str)] = &[
    (
        "vscode",
        "// Mine\n{\n\t\"servers\": {\n\t\t/* é */\n\t\t\"git\": { \"command\": \"uvx\" } // old\n\t},\n\t\"inputs\": []\n}\n",
    ),
    (
        "zed",
        "{\n    \"size\": 1.50,\n    \"size\": 2,\n\n    \"context_servers\": {\n        \"git\": {},\n        // \"off\": {},\n    },\n}\n",
    ),
    ("cursor", "{\n  \"mcpServers\": {}\n}\n"),
    ("cursor", "{\n  \"mcpServers\": {\n    // None yet\n  }\n}\n"),
    (
        "codex",
        "# Mine\na.b = 1\nmodel = 'o3' # é\na.c = 1979-05-27\n\n[mcp_servers.git]\ncommand = \"uvx\"\n\n[tui]\n# off = 1\n",
    ),
    ("codex", "# Only a comment\n"),
    ("codex", "[mcp_servers] # none\n\n\n"),
    ("codex", "mcp_servers.git.command = \"uvx\"\n"),
    ("codex", "mcp_servers = { git = { command = \"uvx\" } } # inline\n"),
    ("codex", "mcp_servers = {}\n"),
    (
        "mistral-vibe",
        "# Mine\n[[mcp_servers]]\nname = \"git\"\n[mcp_servers.env]\nA = \"b\"\n\n[[models]]\nname = \"m\"\n",
    ),
    ("mistral-vibe", "mcp_servers = [] # none\n\n[[models]]\nname = \"m\"\n"),
    ("mistral-vibe", "mcp_servers = [\n  { name = \"git\" }, # old\n]\n"),
    ("mistral-vibe", "mcp_servers = [\n  { name = \"git\" } # old\n]\n"),
    (
        "goose",
        "# é\nextensions:\n    git: # old\n        cmd: 'it''s' # \"\n        # off: 1\n\n# Next\nMODEL: x\n",
    ),
    ("goose", "extensions:\n  git:\n    description: |\n      é # text\n\n      more\n\nMODEL: x\n"),
    ("goose", "---\nbase: &a-b {cmd: uvx}\nextensions:\n  git:\n    <<: *a-b\n    bundled:\n...\n"),
    ("goose", "extensions:\n  git:\n    args: [\n      a, # ]\n    ]\n"),
    ("goose", "extensions: {} # none\nMODEL: x\n"),
    ("goose", "extensions: { é: {cmd: \"é\"} } # flow\n"),
    ("goose", "{\n  \"extensions\": {\n    \"git\": {} # old\n  }\n}\n"),
    ("continue", "name: a-b\nmcpServers: # - no\n- name: git\n  args:\n  - -x\n  -\n# Next\nmodels: []\n"),
    ("continue", "mcpServers:\n  - uses: a/b\n\n  -\n    name: git\n    args: [a]  # old\n"),
    ("continue", "mcpServers: []\n"),
    ("continue", "mcpServers: [ ]\n"),
    ("continue", "mcpServers: [{name: git}, ]\n"),
];

fn check_round_trip(id: &str, original: &[u8]) -> Vec<u8> {
    let (home, shown) = (Home::with(id, original), String::from_utf8_lossy(original));
    let moved = entry("fetch", "http://[::1]:9/mcp");
    home.add(&moved).expect(&shown);
    home.replace(&moved, &fetch()).expect(&shown);
    assert_eq!(home.servers()["fetch"]["url"], URL, "{shown}");
    let added = home.bytes();
    assert!(home.remove(&fetch()).expect(&shown));
    assert_eq!(String::from_utf8_lossy(&home.bytes()), shown);
    assert_eq!(home.bytes(), original);
    added
}

#[test]
fn adding_and_removing_gives_back_the_bytes_however_the_file_was_saved() {
    let forms: [fn(&str) -> Vec<u8>; 5] = [
        |text| text.replace('\n', "\r\n").into(),
        |text| format!("\u{feff}{text}").into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    for (id, text) in FILES {
        let added = String::from_utf8(check_round_trip(id, text.as_bytes())).unwrap();
        for form in forms {
            assert_eq!(check_round_trip(id, &form(text)), form(&added), "{text}");
        }
        check_round_trip(id, text.trim_end().as_bytes());
        check_round_trip(id, text.replacen('\n', "\r\n", 1).as_bytes());
    }
}

fn check_added(id: &str, before: &str, after: &str) {
    let home = Home::with(id, before);
    home.add(&entry("x", "u")).unwrap();
    assert_eq!(home.text(), after);
}

#[test]
fn a_new_entry_is_laid_out_like_the_file() {
    check_added(
        "zed",
        "{\n\t\"a\": 1, // one\n}\n",
        "{\n\t\"a\": 1, // one\n\t\"context_servers\": {\n\t\t\"x\": {\n\t\t\t\"url\": \"u\",\n\t\t},\n\t},\n}\n",
    );
    let list = "- name: x\n  type: streamable-http\n  url: u\n";
    check_added(
        "continue",
        "mcpServers:\n- name: a\nb: 1\n",
        &format!("mcpServers:\n- name: a\n{list}b: 1\n"),
    );
    check_added(
        "continue",
        "mcpServers: [{name: a}]",
        "mcpServers: [{name: a}, {name: x, type: streamable-http, url: u}]",
    );
}

#[test]
fn a_missing_or_null_section_is_filled() {
    let list = "  - name: x\n    type: streamable-http\n    url: u\n";
    for null in ["", " ~", " null"] {
        check_added(
            "continue",
            &format!("mcpServers:{null} # c\nb: 1\n"),
            &format!("mcpServers: # c\n{list}b: 1\n"),
        );
    }
    for start in ["# c\n", "---\n", "b:\n"] {
        check_added("continue", start, &format!("{start}mcpServers:\n{list}"));
    }
    let section = "{\n  \"context_servers\": {\n    \"x\": {\n      \"url\": \"u\"\n    }\n  }\n}\n";
    check_added("zed", "{\n  \"context_servers\": null\n}\n", section);
    check_added("zed", "// c\n", &format!("// c\n{section}"));
}

#[test]
fn removing_keeps_the_comments_and_entries_around() {
    for (id, before, after) in [
        (
            "codex",
            "# Above\n[mcp_servers.x]\nurl = 'u'\n# Next\n[tui]\na = 1\n\n[mcp_servers.x.http_headers]\nA = 'b'\n",
            "# Above\n# Next\n[tui]\na = 1\n",
        ),
        ("codex", "[mcp_servers]\nx.url = 'u'\ny.url = 'v'\nx.a = 1\n", "[mcp_servers]\ny.url = 'v'\n"),
        ("goose", "extensions: &a # c\n  x: {uri: u}\n", "extensions: &a {} # c\n"),
        ("mistral-vibe", "mcp_servers = [{name='x',url='u'}, {name='y'}]\n", "mcp_servers = [{name='y'}]\n"),
        (
            "goose",
            "extensions:\n  # Above\n  x:\n    uri: u\n  # Next\n  y: {}\n",
            "extensions:\n  # Above\n  # Next\n  y: {}\n",
        ),
        (
            "continue",
            "mcpServers:\n- name: x\n  url: u\n- name: y\n- {name: x, url: u}\n",
            "mcpServers:\n- name: y\n",
        ),
        (
            "zed",
            "{\"context_servers\": {\n  // Above\n  \"x\": {\"url\": \"u\"},\n  // Next\n  \"y\": {}\n}}",
            "{\"context_servers\": {\n  // Above\n  // Next\n  \"y\": {}\n}}",
        ),
    ] {
        let home = Home::with(id, before);
        assert!(home.remove(&entry("x", "u")).expect(before));
        assert_eq!(home.text(), after);
    }
}
