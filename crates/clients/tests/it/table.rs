//! Each client's file and entry.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use tollhouse_clients::{CLIENTS, Client, Entry, Folders, Platform};

use crate::{Home, URL, fetch};

const MANUAL: &str = include_str!("../../../../docs/clients.md");

/// Ids, their section, and their entries for Streamable HTTP and for SSE.
fn json_clients() -> Vec<(&'static str, &'static str, [Value; 2])> {
    let typed = |key: &str, http, sse| [http, sse].map(|kind: &str| json!({"type": kind, key: URL}));
    let untyped = |http, sse| [http, sse].map(|key: &str| json!({key: URL}));
    let bridge = json!({"command": "tollhouse", "args": ["bridge", URL]});
    vec![
        ("claude-code cursor copilot-cli factory lm-studio qoder", "mcpServers", typed("url", "http", "sse")),
        ("claude-desktop", "mcpServers", [bridge.clone(), bridge]),
        ("vscode vscode-insider", "servers", typed("url", "http", "sse")),
        ("vscode-server", "servers", untyped("url", "url")),
        ("windsurf windsurf-jetbrains", "mcpServers", typed("serverUrl", "http", "sse")),
        ("cline", "mcpServers", typed("url", "streamableHttp", "sse")),
        ("roo-code", "mcpServers", typed("url", "streamable-http", "sse")),
        ("gemini-cli", "mcpServers", untyped("httpUrl", "url")),
        ("zed", "context_servers", untyped("url", "url")),
        ("opencode", "mcp", typed("url", "remote", "remote")),
        ("amp-cli", "amp.mcpServers", typed("url", "http", "sse")),
        ("kiro kimi-cli trae", "mcpServers", untyped("url", "url")),
        ("antigravity", "mcpServers", untyped("serverUrl", "serverUrl")),
    ]
}

/// Ids, their whole file, and what `KIND` is for each transport.
const OTHER_CLIENTS: &[(&str, &str, [&str; 2])] = &[
    ("codex", "[mcp_servers.fetch]\nurl = \"URL\"\n", ["", ""]),
    (
        "mistral-vibe",
        "[[mcp_servers]]\nname = \"fetch\"\ntransport = \"KIND\"\nurl = \"URL\"\n",
        ["streamable-http", "http"],
    ),
    (
        "goose",
        "extensions:\n  fetch:\n    name: fetch\n    type: KIND\n    uri: URL\n    enabled: true\n    \
         timeout: 60\n    description: \"\"\n",
        ["streamable_http", "sse"],
    ),
    (
        "continue",
        "name: Local Config\nversion: 1.0.0\nschema: v1\nmcpServers:\n  - name: fetch\n    type: KIND\n    \
         url: URL\n",
        ["streamable-http", "sse"],
    ),
];

#[test]
fn every_client_gets_its_own_entry_for_both_transports() {
    let mut cases = Vec::new();
    for (ids, section, entries) in json_clients() {
        let files = entries.map(|entry| format!("{:#}\n", json!({section: {"fetch": entry}})));
        cases.extend(ids.split(' ').map(|id| (id, files.clone())));
    }
    for (id, file, kinds) in OTHER_CLIENTS {
        cases.push((id, kinds.map(|kind| file.replace("KIND", kind).replace("URL", URL))));
    }
    assert_eq!(cases.len(), CLIENTS.len());
    let dense = |text: &str| text.split_whitespace().collect::<String>();
    for (id, files) in cases {
        for (is_sse, expected) in [false, true].into_iter().zip(files) {
            let (home, entry) = (Home::empty(id), Entry { is_sse, ..fetch() });
            home.add(&entry).unwrap();
            if id == "claude-desktop" {
                assert_eq!(dense(&home.text()), dense(&expected));
            } else {
                assert_eq!(home.text(), expected, "{id}");
            }
            assert!(home.remove(&entry).unwrap(), "{id}");
            assert_eq!(home.servers(), json!({}), "{id}");
        }
    }
}

#[test]
fn the_manual_lists_every_client_with_its_file() {
    for (platform, apps) in
        [(Platform::Linux, "~/.config"), (Platform::MacOs, "~/Library/Application Support")]
    {
        let (manual, folders) = (MANUAL.replace("APPS", apps), Folders::new(Path::new("~"), platform));
        for client in CLIENTS {
            let row =
                format!("| `{}` | {} | `{}` |", client.id, client.title, client.file(&folders).display());
            assert!(manual.contains(&row), "{row}");
        }
    }
    assert_eq!(
        MANUAL
            .lines()
            .filter(|line| line.starts_with("| `")
                && line.ends_with("` |")
                && line.matches(" | ").count() == 2)
            .count(),
        CLIENTS.len()
    );
}

#[test]
fn variables_move_the_files_if_they_are_absolute() {
    let file = |id, value: &str| {
        let moved = |name: &str| Some(PathBuf::from(format!("{value}{name}")));
        Client::find(id).unwrap().file(&Folders::with_variables(Path::new("/h"), Platform::Linux, moved))
    };
    assert_eq!(file("vscode", "/"), Path::new("/XDG_CONFIG_HOME/Code/User/mcp.json"));
    assert_eq!(file("codex", "/"), Path::new("/CODEX_HOME/config.toml"));
    assert_eq!(file("claude-code", "/"), Path::new("/CLAUDE_CONFIG_DIR/.claude.json"));
    assert_eq!(file("zed", ""), Path::new("/h/.config/zed/settings.json"));
}

#[test]
fn a_client_is_known_by_its_file_or_by_a_folder_that_only_it_makes() {
    let home = Home::empty("claude-code");
    let installed = || -> Vec<_> {
        CLIENTS.iter().filter(|client| client.is_installed(&home.folders)).map(|client| client.id).collect()
    };
    assert!(installed().is_empty());
    for folder in [".gemini/antigravity", ".codeium/windsurf"] {
        fs::create_dir_all(home.folder.path().join(folder)).unwrap();
    }
    fs::write(home.file(), "{}").unwrap();
    assert_eq!(installed(), ["antigravity", "claude-code", "windsurf"]);
}
