//! Has the linker put the functions that every gateway runs side by side.
//!
//! The kernel maps a program 64 KiB at a time, so scattered among the rest they would make most of it resident.
//! `scripts/order-code` writes the list. A line that no longer matches costs memory and nothing else.

use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

const LIST: &str = "busy-functions.txt";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed={LIST}");
    // Not every linker reads such a script, so someone who has chosen their own goes without.
    let has_own_linker = env::var_os("RUSTC_LINKER").is_some()
        || ["fuse-ld", "linker"]
            .iter()
            .any(|flag| env::var("CARGO_ENCODED_RUSTFLAGS").is_ok_and(|all| all.contains(flag)));
    if env::var("PROFILE")? != "release" || env::var("CARGO_CFG_TARGET_OS")? != "linux" || has_own_linker {
        return Ok(());
    }
    let mut sections = String::new();
    for start in fs::read_to_string(LIST)?.lines() {
        writeln!(sections, ".text.{start}* .text.unlikely.{start}*")?;
    }
    let script = Path::new(&env::var("OUT_DIR")?).join("order.ld");
    fs::write(&script, format!("SECTIONS {{ .text.busy : {{ *({sections}) }} }} INSERT BEFORE .text;\n"))?;
    println!("cargo::rustc-link-arg-bins=-T{}", script.display());
    Ok(())
}
