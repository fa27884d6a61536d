use tollhouse_secrets::Error;

use crate::{Home, PASSWORD, VALUE, fails};

#[test]
fn every_changed_byte_and_every_cut_is_refused_and_left_as_it_is() {
    let home = Home::new();
    let secrets = home.keyed(&[("TOOLHIVE_SECRET_github", "a fall-back would hide the damage")]);
    secrets.set("github", VALUE).unwrap();
    let whole = home.stored();
    for position in 0..whole.len() {
        let mut changed = whole.clone();
        changed[position] ^= 1;
        for damaged in [&changed, &whole[..position]] {
            home.write("state/secrets.enc", damaged);
            let error = fails(secrets.get("github"), "secrets.enc");
            assert!(matches!(error, Error::Damaged(_) | Error::WrongKey { .. }), "{error}");
            fails(secrets.set("slack", VALUE), "secrets.enc");
            assert_eq!(home.stored(), damaged);
        }
    }
}

#[test]
fn a_header_is_not_trusted_with_time_or_memory() {
    let home = Home::new();
    let secrets = home.secrets(&[(PASSWORD, VALUE)]);
    let keying = serde_json::json!({"by": "password", "rounds": u32::MAX});
    let header = serde_json::json!({"format": 1, "id": "0".repeat(32), "keying": keying, "key_check": ""});
    home.write("state/secrets.enc", format!("{header}\n"));
    fails(secrets.get("github"), "is damaged");
    home.write("state/secrets.enc", vec![b' '; 5 << 20]);
    fails(secrets.get("github"), "longer than");
}

#[test]
fn a_newer_format_is_refused() {
    let home = Home::new();
    home.write("state/secrets.enc", "{\"format\":2}\nanything");
    fails(home.keyed(&[]).get("github"), "has format 2, which a newer Tollhouse wrote");
    fails(home.keyed(&[]).set("github", VALUE), "upgrade Tollhouse");
}

#[test]
fn a_draft_left_by_a_crash_is_cleared() {
    let home = Home::new();
    home.write("state/secrets.draft", "half");
    home.keyed(&[]).set("github", VALUE).unwrap();
    assert!(!home.path("state/secrets.draft").exists());
}
