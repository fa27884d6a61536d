//! Files as editors really save them.

use crate::support::{check, file, yaml};

const FILES: &[(&str, &str)] = &[
    (
        "t.yaml",
        "# note\nservers:\n  z: {command: rün, args: [1]}\n  a: {url: 'http://h'}\npolicy:\n  cedar: |\n    a\n    b\n",
    ),
    (
        "t.json",
        "// note\n{\"mcpServers\": {\n\"z\": {\"command\": \"rün\", \"args\": [1,],},\n\"a\": {\"url\": \"http://h\"}}, /* note */\n\"policy\": {\"cedar\": \"a\\nb\\n\"}}\n",
    ),
    (
        "t.toml",
        "# note\n[mcp_servers.z]\ncommand = 'rün'\nargs = ['1']\n[mcp_servers.a]\nurl = 'http://h'\n[policy]\ncedar = '''\na\nb\n'''\n",
    ),
];

fn variants(text: &str) -> Vec<Vec<u8>> {
    let mut variants = Vec::new();
    for text in ["\n", "\r\n", "\r"].map(|ending| text.replace('\n', ending)) {
        for text in [format!("\u{feff}{text}"), text] {
            variants.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
            variants.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
            variants.push(text.into_bytes());
        }
    }
    let (before, after) = text.split_once("note").unwrap();
    variants.push([before.as_bytes(), b"caf\xe9", after.as_bytes()].concat());
    variants
}

#[test]
fn every_variant_of_every_syntax_means_the_same() {
    let case = yaml(FILES[0].1);
    let expected = case.config();
    for (name, text) in FILES {
        for bytes in variants(text) {
            for name in [name, "no-extension"] {
                let config = case.config_of(name, &bytes);
                assert_eq!(config, expected, "{name}: {bytes:?}");
                assert!(config.servers.keys().eq(["z", "a"]));
            }
        }
    }
}

#[test]
fn positions_are_the_same_in_every_variant() {
    for bytes in variants("# note\nservers: {é: 1}\n") {
        check(&file("t.yaml", bytes), &["error t.yaml:2:14 | must be a mapping"]);
    }
}

#[test]
fn a_code_page_is_named_where_it_matters() {
    check(
        &file("t.yaml", b"# \xe9\nservers: {a: {command: caf\xe9}}"),
        &["error t.yaml:2:27 | save it as UTF-8"],
    );
    check(
        &file("t.json", b"{\"servers\": {\"\xe9\": {\"command\": \"x\"}}}"),
        &["error t.json:1:15 | UTF-8"],
    );
    let cedar = |bytes: &[u8]| yaml("servers: {}\npolicy: {files: p.cedar}").beside("p.cedar", bytes);
    check(&cedar(b"permit; // caf\xe9"), &[]);
    check(&cedar(b"\"a // caf\xe9\""), &["error p.cedar:1:10 | UTF-8"]);
}
