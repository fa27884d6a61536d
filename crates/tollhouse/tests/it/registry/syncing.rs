//! Sources that are read from elsewhere.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use base64::Engine;
use rustix::process::Signal;

use super::*;

fn git(folder: &Path, line: &str) -> String {
    let mut command = Command::new("git");
    command
        .args(["-c", "user.name=t", "-c", "user.email=t@example.com"])
        .args(line.split(' '))
        .current_dir(folder);
    Output::of(command.env("GIT_CONFIG_GLOBAL", "/dev/null"), "").success().trim().to_owned()
}

/// `git http-backend` behind a password.
fn serve_git(root: PathBuf, login: &str) -> u16 {
    let (listener, expected) = (
        TcpListener::bind("127.0.0.1:0").unwrap(),
        format!("Basic {}", base64::prelude::BASE64_STANDARD.encode(login)),
    );
    let port = listener.local_addr().unwrap().port();
    let answer = move |mut stream: TcpStream| {
        let mut reader = BufReader::new(stream.try_clone()?);
        let head: Vec<String> =
            (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let header = |name: &str| {
            head.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap_or_default()
        };
        if header("Authorization") != expected {
            return stream.write_all(
                b"HTTP/1.1 401 No\r\nWWW-Authenticate: Basic realm=\"git\"\r\nConnection: close\r\n\r\n",
            );
        }
        let (words, length) = (head[0].split(' ').collect::<Vec<_>>(), header("Content-Length"));
        let (path, query) = words[1].split_once('?').unwrap_or((words[1], ""));
        let variables = [
            ("REQUEST_METHOD", words[0]),
            ("PATH_INFO", path),
            ("QUERY_STRING", query),
            ("CONTENT_TYPE", header("Content-Type")),
            ("HTTP_GIT_PROTOCOL", header("Git-Protocol")),
            ("GIT_HTTP_EXPORT_ALL", "1"),
        ];
        let mut backend = Command::new("git")
            .arg("http-backend")
            .envs(variables)
            .env("GIT_PROJECT_ROOT", &root)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        std::io::copy(&mut reader.take(length.parse().unwrap_or(0)), &mut backend.stdin.take().unwrap())?;
        stream.write_all(
            &[b"HTTP/1.1 200 OK\r\nConnection: close\r\n", &backend.wait_with_output()?.stdout[..]].concat(),
        )
    };
    std::thread::spawn(move || listener.incoming().flatten().for_each(|stream| drop(answer(stream))));
    port
}

#[test]
fn a_git_repository_syncs_by_branch_tag_and_commit_and_with_a_password() {
    let remote = Project::empty();
    let folder = remote.path("r.git");
    let commit = |version: &str| {
        remote.write("r.git/in/registry.json", catalog(&[server("a.b/c", version)]));
        git(&folder, "add -A");
        git(&folder, "commit -qm next");
        git(&folder, "rev-parse HEAD")
    };
    git(&remote.path(""), "init -q -b main r.git");
    let first = commit("1");
    commit("2");
    git(&folder, "tag -a side -m tagged");
    git(&folder, "checkout -qb side");
    commit("3");
    git(&folder, "checkout -q main");
    commit("4");
    let url = format!("http://127.0.0.1:{}/r.git", serve_git(remote.path(""), "ann:it's $ecret"));
    let login = json!({"username": "ann", "passwordFile": "password"});
    let settings = [
        ("head", json!({"auth": login}), "4"),
        ("branch", json!({"auth": login, "branch": "side"}), "3"),
        ("tag", json!({"auth": login, "tag": "side"}), "2"),
        ("commit", json!({"auth": login, "commit": first}), "1"),
        ("short", json!({"auth": login, "commit": first[..10]}), "1"),
        ("folder", json!({"repository": folder}), "4"),
        (
            "wrong",
            json!({"auth": {"username": "ann", "password": "not-the-password"}}),
            "Authentication failed",
        ),
        ("absent", json!({"auth": login, "branch": "none"}), "couldn't find remote ref"),
    ];
    let sources = settings.each_ref().map(|(name, own, _)| {
        let mut git = json!({"repository": url, "path": "in/registry.json"});
        git.as_object_mut().unwrap().extend(own.as_object().unwrap().clone());
        json!({"name": name, "git": git, "syncPolicy": {"interval": if *name == "head" { "200ms" } else { "1h" }}})
    });
    let views = settings.each_ref().map(|(name, ..)| json!({"name": name, "sources": [name]}));
    let gateway = Project::new(serving(json!({"sources": sources, "registries": views})))
        .with("password", "it's $ecret\n")
        .serve();
    let served = |name: &str| listed(&gateway.get(&format!("/registry/{name}/v0.1/servers")));
    for (name, _, expected) in &settings {
        if expected.len() == 1 {
            await_phase(&gateway, name, "Complete");
            assert_eq!(served(name), [format!("a.b/c {expected}")]);
        } else {
            assert_has(&await_phase(&gateway, name, "Failed")["message"], expected);
        }
    }
    commit("5");
    eventually("the new commit is served", || served("head") == ["a.b/c 5"]);
    for secret in ["$ecret", "not-the-password"] {
        assert_lacks(gateway.get("/v1/sources").text + &gateway.log_text(), secret);
    }

    let site = Site::new()
        .variable("TOOLHIVE_SECRETS_PROVIDER", "environment")
        .variable("TOOLHIVE_SECRET_git", "it's $ecret");
    site.ok(&format!(
        "registry add team {url} --tag side --path in/registry.json --username ann --secret git"
    ));
    assert_eq!(site.run("registry info c --format json").json()["version"], "2");
    assert_eq!(site.files_with("$ecret"), "");
}

#[test]
fn one_tollhouse_is_another_s_source_and_a_failed_sync_keeps_the_old_entries() {
    let mut servers: Vec<_> = (0..250).map(|number| server(&format!("a.b/n{number:03}"), "1")).collect();
    servers[0]["description"] = "long ".repeat(30).into();
    let mut config =
        serving(json!({"sources": [{"name": "pushed", "managed": {}}, inline("many", &servers)]}));
    config["auth"] = ann_and_bob();
    let mut origin = Gateway::start(config);
    let api = json!({"endpoint": format!("{}/registry/default", origin.base), "token": "ann"});
    let (config, store) = (
        serving(json!({"sources": [{"name": "other", "api": api, "sync_policy": {"interval": "200ms"}}]})),
        Store::sqlite(),
    );
    let mut mirror = store.project(config.clone()).serve();
    assert_eq!(await_phase(&mirror, "other", "Complete")["serverCount"], 250);
    let first = |gateway: &Gateway| get(gateway, "ann", "/v0.1/servers?limit=1").json["servers"][0].take();
    assert_eq!(first(&mirror)["server"], first(&origin)["server"]);
    let since = first(&mirror)["_meta"][OFFICIAL]["updatedAt"].as_str().unwrap().to_owned();
    assert_eq!(
        ask(&origin, "ann", "POST /v1/entries", json!({"server": server("a.b/n007", "2")})).status,
        201
    );
    eventually("only what changed is new", || {
        listed(&mirror.get(&format!("/v0.1/servers?updated_since={since}"))) == ["a.b/n007 2"]
    });

    let site = Site::new();
    site.ok(&format!("registry add company {}", mirror.base));
    origin.stop(Signal::TERM);
    let status = await_phase(&mirror, "other", "Failed");
    assert!(
        status["serverCount"] == 250
            && status["attemptCount"].as_u64() > Some(0)
            && status["lastSyncTime"].is_string(),
        "{status}"
    );
    mirror.stop(Signal::TERM);
    assert_eq!(site.run("registry list --format json").json().as_array().unwrap().len(), 250);
    let offline = site.run("registry info n000 --refresh --format json");
    assert_has(&offline.stderr, "is read from the cache");
    assert_eq!(offline.json()["description"], servers[0]["description"]);
    assert_eq!(listed(&store.project(config).serve().get("/v0.1/servers?limit=1000")).len(), 250);
}

#[test]
fn a_source_that_misbehaves_ends_with_an_error() {
    let (site, source, elsewhere) = (Site::new(), Receiver::http(json!({})), Receiver::http(json!([])));
    let add = |path: &str| site.run(&format!("registry add a http://127.0.0.1:{}{path}", source.peer.port));
    source.replies(200, json!({"servers": [], "metadata": {"nextCursor": "again"}}));
    assert_has(add("").failure(), "go round in a loop");
    source.will(|call| call.write("HTTP/1.1 200 OK\r\ncontent-length: 999999999\r\n\r\n"));
    assert_has(add("").failure(), "larger than 100 MiB");
    source.will(|call| {
        call.write("HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n");
        (0..101).for_each(|_| call.write(&" ".repeat(1 << 20)));
        call.hang_up();
    });
    assert_has(add("/a.json").failure(), "larger than 100 MiB");
    source.replies(200, "<html>");
    assert_has(add("").failure(), "no list of servers");
    assert_has(add("/a.json").failure(), "line 1, column 1");
    let location = format!("location: {}\r\n", elsewhere.peer.url());
    source.will(move |call| call.respond(302, &location, ""));
    assert_has(add("/a.json").failure(), "is no public address");
    assert!(elsewhere.calls().is_empty());
    assert_eq!(site.run("registry sources --format json").json(), json!([]));

    source.will(|call| {
        let page = if call.target.contains("cursor=a%2Bb") {
            json!({"servers": [server("a.b/d", "1")]})
        } else {
            json!({"servers": [server("a.b/c", "1"), 7], "metadata": {"next_cursor": "a+b"}})
        };
        call.respond(200, "", &page.to_string());
    });
    let added = add("/v0.1/");
    assert_has(&added.stderr, "1 entry was skipped");
    assert_has(&added.stderr, "has 2 servers");
}
