//! `policy`: rehearses the rules, and shows what they have done.

mod test;
mod violations;

use std::process::ExitCode;

use anyhow::Result;
use clap::Subcommand;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Put example messages to the judge, and print how often it agrees with you
    Test(test::Arguments),
    /// List or count the violations of message policies, or show one
    Violations(Box<violations::Arguments>),
}

pub(crate) fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Test(arguments) => super::block_on(test::run(arguments)),
        Command::Violations(arguments) => super::block_on(violations::run(*arguments)),
    }
}
