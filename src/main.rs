fn main() -> std::process::ExitCode {
    headstart::cli::main()
}
