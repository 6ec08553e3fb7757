//! What a panic does to a daemon's process: its exit code and its log.
//!
//! Each test runs this program again as a child, in which the same test acts as the daemon.

#![cfg(test)]

use std::process::{self, Command, ExitCode};
use std::time::Duration;
use std::{env, fs, thread};

use clap::Parser;
use odoh_daemon::{CommonArgs, Running, ServeArgs};
use odoh_transport::{Tasks, run_blocking};
use tokio::sync::oneshot;

/// The variable that gives the child its configuration file, and so tells it that it is the child.
const CHILD_CONFIG: &str = "PANIC_TEST_CONFIG";
/// The time after which a daemon that is still running is ended, so that the test fails.
const WATCHDOG: Duration = Duration::from_secs(30);

#[derive(Parser)]
struct Cli {
    #[command(flatten)]
    common: CommonArgs,
    #[command(flatten)]
    serve: ServeArgs,
}

fn panic_with_private_data() {
    let name = "private.example";
    let address = "192.0.2.77";
    panic!("cannot answer {name} for {address}");
}

/// Runs a daemon with the tasks of `spawn` in a child process. Returns its exit code and its log.
fn run_daemon(spawn: fn(&Tasks)) -> (Option<i32>, String) {
    if let Ok(config) = env::var(CHILD_CONFIG) {
        act_as_daemon(&config, spawn);
    }
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("empty.toml");
    fs::write(&config, "").unwrap();
    let output = Command::new(env::current_exe().unwrap())
        // The test harness names each thread after its test.
        .args(["--exact", thread::current().name().unwrap(), "--nocapture"])
        .env(CHILD_CONFIG, config)
        .output()
        .unwrap();
    let log = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(!log.contains("private.example") && !log.contains("192.0.2.77"), "{log}");
    assert!(log.contains(&format!("panicked at {}", file!())), "{log}");
    (output.status.code(), log)
}

fn act_as_daemon(config: &str, spawn: fn(&Tasks)) -> ! {
    thread::spawn(|| {
        thread::sleep(WATCHDOG);
        eprintln!("the daemon is still running");
        process::exit(2);
    });
    let Cli { common, serve } = Cli::parse_from(["daemon", "--unconfined", "--config", config]);
    let start = |()| {
        let running = Running::default();
        spawn(running.tasks());
        Ok(running)
    };
    let code = serve.serve((&common, "test"), |_| Ok(()), start);
    process::exit(if code == ExitCode::SUCCESS { 0 } else { 1 })
}

fn assert_daemon_fails(spawn: fn(&Tasks)) -> String {
    let (code, log) = run_daemon(spawn);
    assert_eq!(code, Some(1), "{log}");
    assert!(log.contains(&format!("task that was started at {}", file!())), "{log}");
    log
}

#[test]
fn a_panic_in_a_background_task_ends_the_daemon_with_a_failure() {
    assert_daemon_fails(|tasks| tasks.spawn(async { panic_with_private_data() }));
}

#[test]
fn a_panic_in_the_blocking_work_of_a_background_task_does_too() {
    assert_daemon_fails(|tasks| tasks.spawn_with_cleanup(run_blocking(panic_with_private_data)));
}

#[test]
fn the_other_tasks_clean_up_before_a_failed_daemon_exits() {
    let log = assert_daemon_fails(|tasks| {
        let watched = tasks.clone();
        tasks.spawn_with_cleanup(async move {
            watched.stopping().await;
            eprintln!("cleaned up");
        });
        tasks.spawn(async { panic_with_private_data() });
    });
    assert!(log.contains("cleaned up"), "{log}");
}

#[test]
fn a_panic_in_one_request_leaves_the_daemon_running() {
    let (code, log) = run_daemon(|tasks| {
        // Each sender is dropped when its task has panicked.
        let (request_alive, request_ended) = oneshot::channel::<()>();
        let (probe_alive, probe_ended) = oneshot::channel::<()>();
        let doomed = |alive| async move {
            let _alive = alive;
            panic_with_private_data();
        };
        tasks.spawn_draining(doomed(request_alive));
        tasks.spawn_transient(doomed(probe_alive));
        let daemon = tasks.clone();
        tasks.spawn(async move {
            let _ = tokio::join!(request_ended, probe_ended);
            eprintln!("still serving");
            daemon.cancel();
        });
    });
    assert_eq!(code, Some(0), "{log}");
    assert!(log.contains("still serving"), "{log}");
}
