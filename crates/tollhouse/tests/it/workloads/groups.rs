use super::*;

#[test]
fn a_gateway_follows_a_group_as_workloads_come_and_go() {
    let (site, server) = (Site::new(), remote_server());
    site.ok("group create team");
    site.ok(&format!("run {} --name one --group team --tools echo", server.url()));
    site.ok(&format!("run {} --name outsider", server.url()));
    let starter = site.ok("vmcp init -g team");
    assert_has(&starter, site.status("one")["url"].as_str().unwrap());
    site.write("vmcp.yaml", starter.split("\nbackends:").next().unwrap());
    site.ok("vmcp validate -c vmcp.yaml");

    let serve =
        |flags: &[&str]| Project::empty().variable("TOLLHOUSE_HOME", &site.path("home")).serve_with(flags);
    let gateways = [serve(&["--group", "team"]), serve(&["-c", &site.path("vmcp.yaml")])];
    let all_offer = |tools: &[&str]| {
        for gateway in &gateways {
            eventually("the gateway has followed", || gateway.client(Era::Session).tools() == tools);
        }
    };
    all_offer(&["one_echo"]);
    site.ok(&format!("run {} --name two --group team", server.url()));
    all_offer(&["one_echo", "two_echo", "two_other"]);
    assert!(gateways[0].client(Era::Stateless).is_answered("two_echo"));
    site.kill_proxy("one");
    all_offer(&["two_echo", "two_other"]);
    site.ok("stop --group team");
    all_offer(&[]);
}

#[test]
fn a_removed_group_s_workloads_move_or_go_with_it() {
    let (site, server) = (Site::new(), remote_server());
    for name in ["a", "b"] {
        site.ok(&format!("group create {name}"));
        site.ok(&format!("run {} --name in-{name} --group {name}", server.url()));
    }
    for (line, cause) in [
        ("group create a", "already a group"),
        ("group create Team", "lower-case"),
        ("group rm default --with-workloads", "cannot be removed"),
        ("vmcp serve --group c", "no group `c`"),
    ] {
        assert_has(site.run(line).failure(), cause);
    }
    site.ok("group rm a");
    site.ok("group rm b --with-workloads");
    assert_eq!(
        (site.listed("--all"), site.listed("--group default")),
        (vec!["in-a".to_owned()], vec!["in-a".to_owned()])
    );
}
