//! Runs what the README and the manual show.

use crate::support::*;

const CATALOG: &str = "examples/registry/catalog.json";

/// The fenced blocks of `language` in a page.
pub fn blocks(page: &str, language: &str) -> Vec<String> {
    let text = std::fs::read_to_string(root().join(page)).unwrap();
    let fence = format!("```{language}\n");
    text.split(&fence).skip(1).map(|block| block.split("```").next().unwrap().to_owned()).collect()
}

#[test]
fn the_quickstart_does_what_the_readme_shows() {
    let config = root().join("examples/quickstart/tollhouse.yaml");
    let gateway = Project::empty().serve_with(&["-c", config.to_str().unwrap()]);
    let transcript = blocks("README.md", "console").concat();
    let steps: Vec<_> = transcript.split("$ ").filter_map(|step| step.split_once('\n')).collect();
    assert!(steps.len() >= 2);
    for (command, expected) in steps {
        let command = command.replace("target/release/tollhouse", env!("CARGO_BIN_EXE_tollhouse"));
        let mut shell = std::process::Command::new("sh");
        let output =
            Output::of(shell.args(["-c", &format!("{command} --server {} --timeout 3m", gateway.url())]), "");
        assert_eq!(output.stdout + &output.stderr, expected);
    }
    gateway.records(1, &["--outcome", "denied"]);
    let tail = gateway.project.run(&["audit", "tail"]).success();
    assert_has(&tail, "tools/call files_read_text_file");
    assert!(tail.lines().any(|line| line.contains("files_write_file") && line.contains(" by ")), "{tail}");
}

#[cfg(target_os = "linux")]
#[test]
fn workloads_run_as_their_pages_show() {
    let site = Site::for_sandbox();
    site.write("notes/todo.txt", "Buy milk.\n");
    site.write(CATALOG, std::fs::read_to_string(root().join(CATALOG)).unwrap());
    let transcript =
        ["docs/workloads.md", "docs/registry.md"].map(|page| blocks(page, "console").concat()).concat();
    let steps: Vec<_> = transcript.split("$ tollhouse ").filter_map(|step| step.split_once('\n')).collect();
    assert!(steps.len() >= 2);
    for (line, expected) in steps {
        let (words, quoted) =
            line.split_once('\'').map_or((line, None), |(words, rest)| (words, rest.strip_suffix('\'')));
        assert_has(Output::of(site.command(words).args(quoted), "").success(), expected.trim_end());
    }
}

/// The configuration page has tests of its own, beside the code that it describes.
#[test]
fn every_configuration_and_policy_in_the_manual_is_valid() {
    let mut count = 0;
    for entry in std::fs::read_dir(root().join("docs")).unwrap() {
        let page = format!("docs/{}", entry.unwrap().file_name().display());
        let configurations =
            blocks(&page, "yaml").into_iter().filter(|_| page != "docs/configuration.md").map(Project::new);
        let with_policy =
            |cedar| Project::new("servers: {}\npolicy: {files: [page.cedar]}").with("page.cedar", cedar);
        for project in configurations.chain(blocks(&page, "cedar").into_iter().map(with_policy)) {
            project.write("notes/todo.txt", "");
            project.write(CATALOG, std::fs::read(root().join(CATALOG)).unwrap());
            let mut check = project.command(&["check", "--format", "json"]);
            let report = Output::of(
                check
                    .env("ANN_TOKEN", "ann-token")
                    .env("CLIENT_SECRET", "a-secret")
                    .env("ANTHROPIC_API_KEY", "a-key"),
                "",
            )
            .json();
            assert_eq!(report["diagnostics"], serde_json::json!([]), "{page}");
            count += 1;
        }
    }
    assert!(count >= 3);
}
