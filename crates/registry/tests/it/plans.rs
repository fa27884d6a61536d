use tollhouse_config::Reach;
use tollhouse_registry::{Plan, ProfileOrigin, Target, Unrunnable, Wishes};

use super::*;

fn plan(package: Value, inputs: &[(&str, &str)]) -> Result<Plan, Unrunnable> {
    let mut whole = json!({"registryType": "oci", "identifier": "a/b:1"});
    whole.as_object_mut().unwrap().extend(package.as_object().unwrap().clone());
    let inputs = inputs.iter().map(|(name, value)| ((*name).to_owned(), (*value).to_owned())).collect();
    Plan::of(&entry(json!({"packages": [whole]})), &Wishes { inputs, ..Wishes::default() })
}

fn image(plan: Result<Plan, Unrunnable>) -> Option<String> {
    let Target::Hosted { image, .. } = plan.ok()?.target else { return None };
    Some(image)
}

fn flag(name: &str, value: &str) -> Value {
    json!({"type": "named", "name": name, "value": value})
}

#[test]
fn a_package_is_named_in_its_index_s_grammar_or_not_at_all() {
    for (kind, identifier, version, expected) in [
        ("oci", "a/b", "sha256:00", Some("a/b@sha256:00")),
        ("oci", "host.test:5000/b", "1", Some("host.test:5000/b:1")),
        ("oci", "a/b:V2", "1", Some("a/b:V2")),
        ("npm", "@a/b", "1.0.0-rc+1", Some("npx://@a/b@1.0.0-rc+1")),
        ("pypi", "a_b[x,y]", "", Some("uvx://a_b[x,y]")),
        ("nuget", "A.B", "1", Some("dnx://A.B@1")),
        ("oci", "npx://a", "", None),
        ("oci", "a\nRUN id", "", None),
        ("npm", "owner/repository", "", None),
        ("npm", "--registry=x", "", None),
        ("npm", "a", "git+https://a.test", None),
        ("pypi", "a @ https://a.test", "", None),
        ("nuget", "../a", "", None),
        ("mcpb", "https://a.test/a.mcpb", "", None),
    ] {
        assert_eq!(
            image(plan(json!({"registryType": kind, "identifier": identifier, "version": version}), &[]))
                .as_deref(),
            expected
        );
    }
    assert_eq!(
        image(plan(json!({"registryBaseUrl": "https://host.test/"}), &[])).unwrap(),
        "host.test/a/b:1"
    );
    let private = plan(
        json!({"registryType": "pypi", "identifier": "a", "registryBaseUrl": "https://index.test"}),
        &[],
    )
    .unwrap();
    assert_eq!(private.elevated(), ["be installed from the index https://index.test/simple"]);
}

#[test]
fn arguments_keep_their_order_and_inputs_fill_them_once() {
    let arguments = json!([
        {"type": "named", "name": "--root", "value": "{dir}/x {other}", "variables": {"dir": {"default": "/srv"}}},
        {"type": "named", "name": "--stdio"},
        {"type": "named", "name": "--port", "format": "number"},
        {"type": "named", "name": "--mode", "choices": ["a", "b"], "placeholder": "a"},
        {"type": "positional", "valueHint": "file", "isRequired": true},
    ]);
    let with = |inputs| plan(json!({"packageArguments": arguments}), inputs);
    let bare = with(&[]).unwrap();
    assert_eq!(bare.args, ["--root", "/srv/x {other}", "--stdio"]);
    assert_eq!(bare.missing().map(|question| &question.name).collect::<Vec<_>>(), ["file"]);
    assert_eq!(
        with(&[("dir", "{dir}; id"), ("root", "ignored"), ("port", "1"), ("file", "f")]).unwrap().args,
        ["--root", "{dir}; id/x {other}", "--stdio", "--port", "1", "f"]
    );
    assert_eq!(with(&[("mode", "c")]).unwrap_err().to_string(), "`--mode` must be one of: a, b");
    let secret = json!([{"type": "named", "name": "--key", "isSecret": true, "isRequired": true}]);
    assert!(
        plan(json!({"packageArguments": secret}), &[("key", "k")])
            .unwrap_err()
            .to_string()
            .contains("every user of this machine")
    );
}

#[test]
fn docker_s_flags_become_requests_or_nothing() {
    let positional = |value: &str| json!({"type": "positional", "value": value});
    let flags = json!([
        flag("-p", "80:80"), flag("--network", "host"), flag("-u", "0"), flag("--cap-add", "ALL"), flag("--mount", "type=bind,src=/a,dst=/in,readonly"),
        positional("-v"), positional("/b:/out"), positional("--env=A=1"), flag("-e", "OF_THE_HOST"), flag("-e", "B C=1"), flag("-v", "data:/data"),
        {"type": "named", "name": "-v", "value": "{paths|volume|into}"},
    ]);
    let planned = plan(json!({"runtimeArguments": flags}), &[("paths", "/c"), ("paths", "/d")]).unwrap();
    assert_eq!(
        (format!("{:?}", planned.env), planned.args.len(), planned.notes.len()),
        ("[A=1]".to_owned(), 0, 5)
    );
    let requests = planned.elevated();
    assert_eq!(
        [&requests[..2], &requests[3..]].concat(),
        ["read /a", "read and change /b", "read and change /c", "read and change /d"]
    );
    assert!(requests[2].starts_with("read and change volume://data-"));
    for privileged in [
        json!({"type": "named", "name": "--privileged"}),
        positional("--privileged=true"),
        flag("--privileged", "true"),
    ] {
        assert_eq!(plan(json!({"runtimeArguments": [privileged]}), &[]).unwrap_err(), Unrunnable::Privileged);
    }
}

#[test]
fn a_readme_s_command_line_is_taken_apart() {
    let copied = |word: &str| json!({"type": if word.starts_with('-') { "named" } else { "positional" }, "name": word, "value": word, "default": word});
    let words = ["-i", "--rm", "-e", "KEY", "-e MODE=a", "real/image", "--log debug", "-q"].map(copied);
    let planned = plan(json!({"identifier": "@a/b", "packageArguments": words}), &[]).unwrap();
    assert_eq!(
        (format!("{:?}", planned.env), planned.args.join("|")),
        ("[MODE=a]".to_owned(), "--log|debug|-q".to_owned())
    );
    assert_eq!(image(Ok(planned)).unwrap(), "real/image");
}

#[test]
fn the_profile_is_the_entry_s_or_its_category_s_or_nothing() {
    let of = |description: &str, extension: Value| {
        let more = json!({"description": description, "packages": [{"registryType": "npm", "identifier": "a"}], "_meta": {PROVIDED: {"any.one": {"a": extension}}}});
        Plan::of(&entry(more), &Wishes::default())
            .map(|plan| (plan.profile.as_ref().unwrap().origin, plan.elevated().join("; ")))
    };
    let own = json!({"network": {"mode": "host", "outbound": {"allow_host": [".a.test"]}}, "write": ["~/a"]});
    assert_eq!(
        of("Scrapes", json!({"permissions": own})),
        Ok((ProfileOrigin::Entry, "connect to .a.test at any port; read and change ~/a".to_owned()))
    );
    assert_eq!(
        of("Scrapes", json!({"custom_metadata": {"permissions": {}}})),
        Ok((ProfileOrigin::Entry, String::new()))
    );
    assert_eq!(
        of("For MySQL", json!({"tags": ["web-scraper"]})),
        Ok((ProfileOrigin::Category("web-scraper"), "connect to any host at port 443, 80".to_owned()))
    );
    assert_eq!(
        of("For MySQL", json!({})),
        Ok((
            ProfileOrigin::Category("database-client"),
            "connect to any host at port 5432, 3306, 27017".to_owned()
        ))
    );
    assert_eq!(of("A skyscraper", json!({})), Ok((ProfileOrigin::Default, String::new())));
    assert_eq!(of("", json!({"permissions": {"privileged": true}})), Err(Unrunnable::Privileged));
}

#[test]
fn a_remote_reaches_no_further_than_its_url_shows() {
    let reach = |url: &str| match Plan::of(
        &entry(json!({"remotes": [{"type": "sse", "url": url}]})),
        &Wishes::default(),
    )
    .ok()?
    .target
    {
        Target::Remote { reach, .. } => Some(reach),
        Target::Hosted { .. } => None,
    };
    let urls =
        ["https://a.test/sse", "http://10.0.0.1", "http://localhost:1", "http://169.254.0.7", "file:///etc"];
    assert_eq!(urls.map(reach), [Some(Reach::Public), Some(Reach::Private), Some(Reach::Any), None, None]);
}

#[test]
fn no_template_grows_without_bound() {
    let doubling: Vec<_> = (0..60)
        .map(|level| json!({"name": format!("v{level}"), "value": format!("{{v{0}}}{{v{0}}}", level + 1)}))
        .collect();
    let transport = json!({"type": "sse", "url": "http://localhost:1/{v0}"});
    let planned = plan(json!({"environmentVariables": doubling, "transport": transport}), &[]).unwrap();
    assert!(matches!(planned.target, Target::Hosted { port: Some(1), path: None, .. }));
    let repeating = json!([{"name": "A", "value": "{a}".repeat(20_000), "variables": {"a": {"default": "x".repeat(200_000)}}}]);
    assert_eq!(
        plan(json!({"environmentVariables": repeating}), &[]).unwrap_err().to_string(),
        "its inputs are too many or too long"
    );
}

#[test]
fn what_is_a_secret_anywhere_is_one_everywhere() {
    let (variables, plain) = (
        json!([{"name": "KEY", "isSecret": true}, {"name": "COPY", "value": "{KEY}", "variables": {"KEY": {}}}]),
        json!({"KEY": {}}),
    );
    let with = |key: &str, more: Value| {
        plan(json!({"environmentVariables": variables, key: [more]}), &[("KEY", "/k")])
    };
    assert_eq!(format!("{:?}", with("unknown", Value::Null).unwrap().env), "[KEY=[hidden], COPY=[hidden]]");
    for (key, more) in [
        ("packageArguments", json!({"type": "positional", "value": "{KEY}", "variables": plain})),
        ("packageArguments", json!({"type": "named", "name": "--other", "valueHint": "KEY"})),
        ("runtimeArguments", json!({"type": "named", "name": "-v", "value": "{KEY}:/a", "variables": plain})),
    ] {
        assert!(with(key, more).unwrap_err().to_string().contains("takes a secret"));
    }
    let remote =
        entry(json!({"remotes": [{"type": "sse", "url": "https://a.test/{KEY}", "variables": plain}]}));
    let mut wishes = Wishes {
        inputs: vec![("KEY".to_owned(), "k".to_owned())],
        headers: vec!["Authorization".to_owned()],
        ..Wishes::default()
    };
    assert_eq!(
        Plan::of(&remote, &wishes).unwrap().elevated(),
        ["be sent your Authorization, KEY at https://a.test"]
    );
    wishes.secrets.push("KEY".to_owned());
    assert!(Plan::of(&remote, &wishes).unwrap_err().to_string().contains("takes a secret"));
}

#[test]
fn consent_to_this_machine_does_not_cover_the_entry_s_other_addresses() {
    let oauth = |url: &str| {
        let meta = json!({PROVIDED: {"a": {url: {"oauth_config": {"token_url": "http://169.254.0.7", "client_id": "c"}}}}});
        let plan = Plan::of(
            &entry(json!({"remotes": [{"type": "sse", "url": url}], "_meta": meta})),
            &Wishes::default(),
        )
        .unwrap();
        let Target::Remote { oauth, .. } = plan.target else { unreachable!() };
        oauth.as_object().unwrap().len()
    };
    assert_eq!(["https://a.test", "http://localhost"].map(oauth), [2, 1]);
}
