use tollhouse_secrets::Provider;

use crate::{Home, VALUE, fails};

const OURS: &str = "TOLLHOUSE_SECRETS_PROVIDER";
const THEIRS: &str = "TOOLHIVE_SECRETS_PROVIDER";
const KEPT: &str = "state/secrets-provider.json";
const NO_FALL_BACK: (&str, &str) = ("TOOLHIVE_DISABLE_ENV_FALLBACK", "true");

#[test]
fn variables_come_before_the_kept_choice() {
    let home = Home::new();
    let chosen = |variables: &[_]| home.secrets(variables).provider();
    assert_eq!(chosen(&[]).unwrap(), Provider::Encrypted);
    for provider in Provider::ALL {
        home.secrets(&[]).set_provider(provider).unwrap();
        assert_eq!(chosen(&[(OURS, "")]).unwrap(), provider);
    }
    assert_eq!(chosen(&[(THEIRS, "1password")]).unwrap(), Provider::OnePassword);
    assert_eq!(chosen(&[(THEIRS, "1password"), (OURS, "encrypted")]).unwrap(), Provider::Encrypted);
    fails(chosen(&[(OURS, "vault")]), "`vault` is not a secrets provider");
}

#[test]
fn a_damaged_choice_can_be_replaced_and_a_newer_one_cannot() {
    let home = Home::new();
    let secrets = home.secrets(&[]);
    home.install("format-1/secrets-provider.json", KEPT);
    assert_eq!(secrets.provider().unwrap(), Provider::OnePassword);
    home.write(KEPT, "{");
    fails(secrets.get("github"), "is damaged");
    secrets.set_provider(Provider::Encrypted).unwrap();
    home.write(KEPT, r#"{"format": 2}"#);
    fails(secrets.set_provider(Provider::Encrypted), "upgrade Tollhouse");
}

#[test]
fn the_environment_only_gives_values() {
    let home = Home::new();
    let given = [("TOOLHIVE_SECRET_git-hub", VALUE), ("TOOLHIVE_SECRET_empty", "")];
    let secrets = home.secrets(&[(OURS, "environment"), NO_FALL_BACK, given[0], given[1]]);
    assert_eq!(secrets.get("git-hub").unwrap(), VALUE);
    fails(secrets.get("empty"), "set the variable TOOLHIVE_SECRET_empty");
    fails(secrets.list(false), "`environment` provider cannot list");
    fails(secrets.set("git-hub", VALUE), "cannot store");
    fails(secrets.delete("git-hub"), "cannot delete");
}

#[test]
fn a_miss_falls_back_to_the_environment_unless_that_is_off() {
    let (home, given) = (Home::new(), ("TOOLHIVE_SECRET_github", VALUE));
    for provider in [(OURS, "encrypted"), (OURS, "1password")] {
        assert_eq!(home.secrets(&[provider, given]).get("github").unwrap(), VALUE);
        fails(home.secrets(&[provider, given, NO_FALL_BACK]).get("github"), "is not set");
    }
    let secrets = home.keyed(&[given]);
    assert!(secrets.list(false).unwrap().is_empty());
    secrets.set("github", "stored").unwrap();
    assert_eq!(secrets.get("github").unwrap(), "stored");
}
