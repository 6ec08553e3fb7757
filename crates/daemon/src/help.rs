//! Gives each subcommand's `--help` its own options and an example.
//!
//! Options such as `--config` are accepted by every subcommand, so that they may stand anywhere on
//! the command line. Each subcommand's help shows only those that have an effect on it.

use clap::{Arg, Command};

/// The width at which help is wrapped on a wide terminal, as longer lines are hard to read.
const MAX_WIDTH: usize = 100;

/// An example of one subcommand, and the inherited options that this subcommand uses.
#[derive(Clone, Copy)]
pub struct Usage {
    example: &'static str,
    options: &'static str,
}

impl Usage {
    /// The subcommands that every daemon has.
    const COMMON: &[Self] = &[
        Self::new("completions bash", ""),
        Self::new("health --ready", "--config"),
        Self::new("make-certs --out certs dns.home.arpa 192.168.1.2", ""),
        Self::new("manual", ""),
        Self::new("reload", "--config"),
        Self::new("status --json", "--config"),
    ];

    /// Describes the subcommand that `example` begins with. The example leaves out the program's
    /// name, and `options` are long options with spaces between them.
    pub const fn new(example: &'static str, options: &'static str) -> Self {
        Self { example, options }
    }

    fn uses(&self, option: &Arg) -> bool {
        self.options.split(' ').any(|name| name.strip_prefix("--") == option.get_long())
    }
}

/// Adds `#[command(with_usages(…))]` to clap's attributes.
pub trait WithUsages {
    /// Completes each subcommand's help from `usages`. The common subcommands need no entry.
    fn with_usages(self, usages: &[Usage]) -> Self;
}

impl WithUsages for Command {
    fn with_usages(self, usages: &[Usage]) -> Self {
        let program = self.get_name().to_owned();
        let usages = [usages, Usage::COMMON].concat();
        describe_subcommands(self.max_term_width(MAX_WIDTH), &program, &usages, 0)
    }
}

/// Completes the help of everything below `parent`, which is `depth` words after the program's
/// name. `usages` are those of `parent` and its subcommands.
fn describe_subcommands(parent: Command, program: &str, usages: &[Usage], depth: usize) -> Command {
    let inherited: Vec<Arg> =
        parent.get_arguments().filter(|option| option.is_global_set()).cloned().collect();
    parent.mut_subcommands(|command| {
        let is_own =
            |usage: &&Usage| usage.example.split(' ').nth(depth) == Some(command.get_name());
        let own: Vec<Usage> = usages.iter().filter(is_own).copied().collect();
        // Clap passes an option down only to a subcommand that lacks it, so these copies are kept.
        let options = inherited.iter().map(|option| {
            let is_used = own.iter().any(|usage| usage.uses(option));
            option.clone().hide(!is_used).display_order(usize::from(u16::MAX))
        });
        let mut command = command.args(options);
        if !own.is_empty() {
            command = command.after_help(examples(program, &own));
        }
        describe_subcommands(command, program, &own, depth + 1)
    })
}

fn examples(program: &str, usages: &[Usage]) -> String {
    let heading = if usages.len() == 1 { "Example:" } else { "Examples:" };
    usages
        .iter()
        .fold(heading.into(), |text, usage| format!("{text}\n  {program} {}", usage.example))
}
