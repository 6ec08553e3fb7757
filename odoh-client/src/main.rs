fn main() -> std::process::ExitCode {
    odoh_client::main()
}
