//! The `odoh-demo` program.

fn main() -> std::process::ExitCode {
    odoh_demo::main()
}
