//! The real `op` needs an account, so these run a script in its place.

use tollhouse_secrets::{Error, Secrets};

use crate::{Home, PASSWORD, VALUE, fails, fixture};

const TOKEN: &str = "OP_SERVICE_ACCOUNT_TOKEN";

fn with(variables: &[(&str, &str)]) -> Secrets {
    let path = format!("/nonexistent:{}", fixture("bin").display());
    let usual = [("TOLLHOUSE_SECRETS_PROVIDER", "1password"), ("PATH", &path), (TOKEN, "token")];
    Home::new().secrets(&[&usual, variables].concat())
}

#[tokio::test]
async fn it_reads_and_lists_but_does_not_write() {
    assert_eq!(with(&[]).get("op://dev/git hub/token").unwrap(), "two\nlines\n");
    assert_eq!(with(&[]).list(false).unwrap(), ["op://dev/db/admin/password", "op://dev/git hub/token"]);
    assert!(with(&[(TOKEN, "empty")]).list(false).unwrap().is_empty());
    fails(with(&[]).set("op://dev/git hub/token", VALUE), "`1password` provider cannot store");
}

#[test]
fn only_a_reference_reaches_the_program() {
    for name in ["--help", "-o op://a/b/c", "github", "op://a/b", "op://a//c", "op://a/b/c/d/e"] {
        fails(with(&[]).get(name), "`op://VAULT/ITEM/FIELD`");
    }
}

#[test]
fn an_absent_item_is_a_miss_and_being_signed_out_is_not() {
    let (name, given) = ("op://dev/absent/token", ("TOOLHIVE_SECRET_op://dev/absent/token", VALUE));
    assert!(matches!(with(&[]).get(name), Err(Error::Missing { .. })));
    assert_eq!(with(&[given]).get(name).unwrap(), VALUE);
    fails(with(&[given, (TOKEN, "")]).get(name), "sign in");
}

#[test]
fn the_program_sees_no_other_secrets() {
    let secrets = with(&[(PASSWORD, VALUE), ("TOOLHIVE_SECRET_github", VALUE)]);
    let seen = secrets.get("op://dev/op/environment").unwrap();
    assert!(seen.contains(TOKEN) && !seen.contains(VALUE) && !seen.contains("CARGO"));
}

#[test]
fn failures_are_told_without_the_programs_output() {
    fails(with(&[("PATH", "tests/fixtures/bin")]).get("op://a/b/c"), "install the 1Password CLI");
    fails(with(&[]).get("op://dev/op/careless"), "exit status: 1");
    fails(with(&[]).get("op://dev/op/binary"), "is not text");
    fails(with(&[]).get("op://dev/op/endless"), "more than 16 MiB");
    fails(with(&[(TOKEN, "garbled")]).list(false), "did not list items as JSON");
}

#[test]
fn a_program_that_never_answers_is_given_up() {
    fails(with(&[]).get("op://dev/op/silent"), "did not answer in 30 s");
}
