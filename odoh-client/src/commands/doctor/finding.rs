//! The tables that `doctor` prints, and the problems that it lists below them.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::Duration;

/// The fix for a machine whose queries do not go to the client.
pub(super) const INSTALL: &str = match cfg!(windows) {
    true => "run `odoh-client service install` as an administrator",
    false => "run `sudo odoh-client service install`",
};

/// One row of a table, with the problem that was found with its subject.
pub(super) struct Finding {
    /// The subject, and then the other cells.
    cells: Vec<String>,
    /// The problem, with its fix.
    pub(super) problem: Option<String>,
}

pub(super) fn millis(time: Duration) -> String {
    format!("{:.1} ms", time.as_secs_f64() * 1000.0)
}

impl Finding {
    pub(super) fn new(subject: &dyn Display, cells: &[&str], problem: Option<String>) -> Self {
        let cells = cells.iter().map(|cell| cell.to_string());
        Self { cells: [subject.to_string()].into_iter().chain(cells).collect(), problem }
    }

    /// Adds a problem, and what to do about it.
    pub(super) fn with_problem(self, problem: impl Display, fix: impl Display) -> Self {
        Self { problem: Some(format!("{problem}.\n    Fix: {fix}.")), ..self }
    }
}

/// Returns each distinct problem once, after the subjects that have it.
pub(super) fn distinct_problems<'a>(findings: impl Iterator<Item = &'a Finding>) -> Vec<String> {
    let mut problems: Vec<(Vec<&str>, &String)> = Vec::new();
    for Finding { cells, problem } in findings {
        let (Some(subject), Some(problem)) = (cells.first(), problem) else { continue };
        match problems.iter_mut().find(|(_, known)| *known == problem) {
            Some((subjects, _)) => subjects.push(subject),
            None => problems.push((vec![subject], problem)),
        }
    }
    let state = |(subjects, problem): (Vec<&str>, _)| format!("{}: {problem}", subjects.join(", "));
    problems.into_iter().map(state).collect()
}

pub(super) fn print_table(
    out: &mut impl Write,
    titles: &[&str],
    findings: &[Finding],
) -> io::Result<()> {
    let titles = titles.iter().map(|title| title.to_string()).collect();
    let rows: Vec<_> =
        [&titles].into_iter().chain(findings.iter().map(|finding| &finding.cells)).collect();
    let width = |column: usize| {
        let cells = rows.iter().filter_map(|row| row.get(column));
        cells.map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    for row in &rows {
        let cells =
            row.iter().enumerate().map(|(column, cell)| format!("{cell:0$}", width(column)));
        writeln!(out, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
    }
    writeln!(out)
}
