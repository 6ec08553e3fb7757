fn main() -> std::process::ExitCode {
    odoh_target::main()
}
