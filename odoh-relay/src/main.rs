fn main() -> std::process::ExitCode {
    odoh_relay::main()
}
