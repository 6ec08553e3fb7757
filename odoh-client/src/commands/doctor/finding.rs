//! The rows of the tables that `doctor` prints.

use std::io::{self, Write};
use std::time::Duration;

/// One row of a table, with the problems that were found with its subject.
pub(super) struct Finding {
    cells: Vec<String>,
    pub(super) problems: Vec<String>,
}

pub(super) fn millis(time: Duration) -> String {
    format!("{:.1} ms", time.as_secs_f64() * 1000.0)
}

/// Makes the row of a relay or a path, and prefixes each problem with its name.
pub(super) fn finding(
    subject: &dyn std::fmt::Display,
    cells: [&str; 4],
    problems: Vec<String>,
) -> Finding {
    let problems = problems.into_iter().map(|problem| format!("{subject}: {problem}")).collect();
    Finding {
        cells: [subject.to_string()].into_iter().chain(cells.map(String::from)).collect(),
        problems,
    }
}

pub(super) fn print_table(
    out: &mut impl Write,
    titles: [&str; 5],
    findings: &[Finding],
) -> io::Result<()> {
    let titles = titles.map(String::from).to_vec();
    let rows: Vec<_> =
        [&titles].into_iter().chain(findings.iter().map(|finding| &finding.cells)).collect();
    for row in &rows {
        let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
        let cells: Vec<_> = row
            .iter()
            .enumerate()
            .map(|(column, cell)| format!("{cell:0$}", width(column)))
            .collect();
        writeln!(out, "{}", cells.join("  ").trim_end())?;
    }
    writeln!(out)
}
