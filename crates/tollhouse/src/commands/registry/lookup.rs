//! `registry:` in a server's settings. Nobody can be asked, so the file has to say what the entry leaves open.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use serde_json::{Map, Value, json};
use tollhouse_config::{Environment, Reach, Resolution, Wanted};
use tollhouse_registry::{Plan, Profile, Setting, Target, Way, Wishes};

use super::{Found, Library};

/// A reload neither waits for the network, nor upgrades a server unasked.
static FOUND: Mutex<BTreeMap<String, (Found, bool)>> = Mutex::new(BTreeMap::new());

pub(crate) fn resolve(wanted: &Wanted) -> Resolution {
    let refuse = |fault: anyhow::Error| {
        (
            format!("{fault:#}"),
            "`tollhouse registry info` shows an entry, and `source` chooses where it is from".to_owned(),
        )
    };
    let (found, avoids_images) = find(wanted).map_err(refuse)?;
    let sets = |key: &str| wanted.keys.iter().any(|own| own == key);
    let names = |start: &str| {
        wanted.keys.iter().filter_map(|key| key.strip_prefix(start)).map(str::to_owned).collect::<Vec<_>>()
    };
    let wishes = Wishes {
        way: sets("url").then_some(Way::Remote),
        secrets: wanted.secret_inputs.clone(),
        avoids_images,
        inputs: wanted.inputs.iter().map(|(name, value)| (name.clone(), value.expose().to_owned())).collect(),
        variables: names("env."),
        headers: names("headers.")
            .into_iter()
            .chain(sets("credentials").then(|| "Authorization".to_owned()))
            .collect(),
        has_args: sets("args"),
        has_profile: sets("permissions"),
    };
    let mut plan = found.plan(&wishes, &Environment::of_process()).map_err(refuse)?;
    let name = &found.entry.name;
    if let Some(unknown) = wanted
        .inputs
        .keys()
        .find(|given| plan.questions.iter().all(|question| question.name != given.trim_start_matches('-')))
    {
        return Err((
            format!("`{name}` has no input `{unknown}`"),
            "`tollhouse registry info` lists its inputs".to_owned(),
        ));
    }
    let missing: Vec<_> = plan.missing().map(|question| format!("`{}`", question.name)).collect();
    if !missing.is_empty() {
        return Err((
            format!("`{name}` needs {}", missing.join(", ")),
            "give each under `inputs`; a secret can be `${secret:NAME}`".to_owned(),
        ));
    }
    match &mut plan.target {
        Target::Hosted { index, .. } if sets("build.index") => *index = None,
        Target::Remote { reach, told, .. } if sets("url") => (*reach, *told) = (Reach::Public, Vec::new()),
        _ => {}
    }
    if sets("url") {
        plan.distrust_addresses();
    }
    let mut settings = settings_of(&found, &plan, sets("credentials"));
    if sets("url") {
        // That address is the operator's own.
        settings["reach"] = Value::Null;
    }
    if !found.is_agreed(&plan).map_err(refuse)? {
        let own = ["permissions", "build", "url"]
            .iter()
            .filter(|key| !settings[key].is_null())
            .map(|key| format!("`{key}: {}`", settings[key]));
        let guess = found.is_by_short_name.then(|| format!("`registry: {name}`"));
        let help = format!("to agree, write {}", own.chain(guess).collect::<Vec<_>>().join(" and "));
        return Err((
            format!(
                "`{name}` of the source `{}` wants to {}",
                found.source(),
                found.requests(&plan).join(", and to ")
            ),
            help,
        ));
    }
    Ok((settings, plan.notes))
}

/// Also tells whether images are to be avoided.
fn find(wanted: &Wanted) -> anyhow::Result<(Found, bool)> {
    let key = format!("{:?}", (&wanted.name, &wanted.source, wanted.runtime, &wanted.registry.sources));
    if let Some(known) = FOUND.lock().get(&key) {
        return Ok(known.clone());
    }
    let found =
        Library::beside(wanted.registry, wanted.storage, wanted.source.as_deref())?.require(&wanted.name)?;
    let avoids_images = found.should_avoid_images(wanted.runtime);
    Ok(FOUND.lock().entry(key).or_insert((found, avoids_images)).clone())
}

fn settings_of(found: &Found, plan: &Plan, has_credentials: bool) -> Value {
    let map = |settings: &[Setting]| {
        (!settings.is_empty())
            .then(|| settings.iter().map(|set| (set.name.clone(), json!(set.value))).collect::<Map<_, _>>())
    };
    let transport = Some(plan.transport).filter(|transport| *transport != "stdio");
    match &plan.target {
        Target::Hosted { image, index, port, path } => json!({
            "image": image,
            "args": plan.args,
            "env": map(&plan.env),
            "build": index.as_ref().map(|index| json!({"index": index})),
            "permissions": plan.profile.as_ref().map(permissions_of),
            "transport": transport,
            "port": transport.map(|_| port.unwrap_or(8080)),
            "path": path,
            "headers": map(&plan.headers),
        }),
        Target::Remote { url, reach, oauth, .. } => {
            let keys = [
                ("issuer", "issuer"),
                ("authorize_url", "authorization_url"),
                ("token_url", "token_url"),
                ("client_id", "client_id"),
                ("scopes", "scopes"),
                ("resource", "resource"),
                ("oauth_params", "params"),
                ("callback_port", "callback_port"),
            ];
            let known = keys
                .into_iter()
                .filter(|(theirs, _)| oauth[theirs] != "")
                .map(|(theirs, ours)| (ours.to_owned(), oauth[theirs].clone()));
            let credentials = (oauth.is_object() && !has_credentials)
                .then(|| known.chain([("type".to_owned(), "oauth".into())]).collect::<Map<_, _>>());
            json!({"url": url, "transport": transport, "headers": map(&plan.headers), "reach": found.reach(*reach), "credentials": credentials})
        }
    }
}

fn permissions_of(profile: &Profile) -> Value {
    let [read, write] = profile.paths();
    let ports = if profile.hosts.is_empty() { &[][..] } else { &profile.ports };
    let mut permissions = json!({"hosts": profile.hosts, "ports": ports, "read": read, "write": write});
    permissions.as_object_mut().into_iter().for_each(|lists| lists.retain(|_, list| *list != json!([])));
    permissions
}
