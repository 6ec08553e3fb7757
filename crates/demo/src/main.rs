fn main() -> std::process::ExitCode {
    odoh_demo::main()
}
