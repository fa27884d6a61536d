use std::io;
use std::os::unix::net::UnixListener;

use parking_lot::Mutex;
use tollhouse_secrets::{Error, Secrets};

use crate::{Home, PASSWORD, VALUE, fails};

/// A user who gives these answers, and then closes the terminal.
fn typing(home: &Home, answers: &'static [&str]) -> Secrets {
    let answers = Mutex::new(answers.iter().map(ToString::to_string));
    home.prompting(&[], Some(Box::new(move |_| answers.lock().next().ok_or(io::Error::other("no terminal")))))
}

#[test]
fn a_password_is_asked_twice_to_make_the_store_and_once_to_open_it() {
    let home = Home::new();
    fails(typing(&home, &["one"]).set("github", VALUE), "no terminal");
    fails(typing(&home, &["one", VALUE]).set("github", VALUE), "differ");
    fails(typing(&home, &[""]).set("github", VALUE), "nothing was typed");
    for answers in [&["one", "one"][..], &["one"]] {
        let secrets = typing(&home, answers);
        secrets.set("github", VALUE).unwrap();
        assert_eq!(secrets.get("github").unwrap(), VALUE);
    }
    fails(typing(&home, &["two"]).get("github"), "wrong password");
    assert_eq!(home.secrets(&[(PASSWORD, "one")]).get("github").unwrap(), VALUE);
}

#[test]
fn with_nothing_to_key_it_the_error_names_each_remedy() {
    let error = fails(Home::new().secrets(&[]).set("github", VALUE), "OS keyring cannot be used");
    assert!(error.to_string().contains("TOLLHOUSE_SECRETS_KEY_FILE or TOLLHOUSE_SECRETS_PASSWORD, or run"));
}

#[test]
fn a_bus_that_never_answers_is_given_up_and_hung_up_on() {
    let home = Home::new();
    let bus = UnixListener::bind(home.path("bus")).unwrap();
    let secrets = home.secrets(&[("XDG_RUNTIME_DIR", home.path("").to_str().unwrap())]);
    fails(secrets.set("github", VALUE), "did not answer in 5 s");
    io::copy(&mut bus.accept().unwrap().0, &mut io::sink()).unwrap();
}

#[test]
fn a_keyring_out_of_reach_is_not_a_lost_key() {
    let home = Home::new();
    home.install("format-1/keyring.enc", "state/secrets.enc");
    let (secrets, before) = (typing(&home, &["one", "one"]), home.stored());
    fails(secrets.set("github", VALUE), "start and unlock it");
    fails(secrets.reset_keyring(), "start and unlock it");
    assert_eq!(home.stored(), before);
}

#[test]
fn a_toolhive_store_that_does_not_open_stops_nothing() {
    let home = Home::new();
    home.install("secrets_encrypted", ".local/share/toolhive/secrets_encrypted");
    let secrets = home.keyed(&[("TOOLHIVE_SECRETS_PASSWORD", VALUE), ("TOOLHIVE_SECRET_jira", "variable")]);
    let error = fails(secrets.get("slack"), "`tollhouse secret set slack` (ToolHive's secrets in");
    assert!(matches!(error, Error::Missing { .. }));
    assert_eq!(secrets.get("jira").unwrap(), "variable");
    secrets.set("own", VALUE).unwrap();
    assert_eq!(secrets.list(false).unwrap(), ["own"]);
}
