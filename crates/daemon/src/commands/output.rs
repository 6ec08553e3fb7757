//! Prints the running daemon's reply to a command, for people or for scripts.

use std::io::{Write, stdout};
use std::process::ExitCode;

use serde_json::Value;

use crate::error::Error;

/// The option with which a command prints the daemon's reply unchanged.
#[derive(Clone, Copy, clap::Args)]
pub struct Output {
    /// Print one JSON object
    #[arg(long, global = true)]
    json: bool,
}

impl Output {
    /// Prints `reply` as JSON, or else the text that `describe` makes of it.
    pub fn print(
        self,
        reply: &Value,
        describe: impl FnOnce(&Value) -> String,
    ) -> Result<ExitCode, Error> {
        let text = if self.json { reply.to_string() } else { describe(reply) };
        writeln!(stdout(), "{}", text.trim_end())?;
        Ok(ExitCode::SUCCESS)
    }
}

/// Returns a JSON string without its quotes, and any other value as JSON.
pub fn text_of(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), String::from)
}

/// Returns the items of a JSON array. Any other value has none.
pub fn items_of(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}
