//! What `check` says of an `auth` table, and what it never says.

use std::process::Command;

use crate::ROUTE;

const SECRET: &str = "31415926535897932";
const HMAC: &str = "link.scheme = 'hmac-sha256'";
const SECURE_LINK: &str = "link.scheme = 'secure-link'\nlink.secrets = ['s']";

/// Whether the table passes, and all that was printed.
fn check(auth: &str) -> (bool, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = format!("origins = ['http://127.0.0.1:1']\n{ROUTE}\n[route.auth]\n{auth}");
    std::fs::write(&file, text).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_headstart"));
    command.env_clear().env("LINK_SECRET", SECRET);
    let output = command
        .args(["check", "--config"])
        .arg(file.path())
        .output()
        .unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(!printed.contains(SECRET), "{printed}");
    (output.status.success(), printed)
}

#[test]
fn secrets_are_never_printed() {
    let (passed, printed) = check(&format!("{HMAC}\nlink.secrets = ['{SECRET}']"));
    assert!(passed && printed.contains("<hidden>"), "{printed}");
    let (passed, printed) = check(&format!("{HMAC}\nlink.secret_variable = 'LINK_SECRET'"));
    assert!(passed, "{printed}");
    let auth: headstart::config::Auth =
        toml::from_str(&format!("{HMAC}\nlink.secrets = ['{SECRET}']")).unwrap();
    assert!(!format!("{auth:?}").contains(SECRET));
}

#[test]
fn an_unsafe_table_is_refused_with_its_cause() {
    for (base, line, cause) in [
        (HMAC, "", "1 to 8 secrets"),
        (HMAC, "link.secrets = ['short']", "shorter than 16"),
        (HMAC, "link.secrets = ['<hidden>']", "put the real one back"),
        (HMAC, "link.secrets = 'SECRET'", "list of strings"),
        (HMAC, "link.secrets = [SECRET]", "list of strings"),
        (HMAC, "link.secret = 'SECRET'", "unknown key"),
        (HMAC, "link.secret_variable = 'SECRET'", "unset"),
        (HMAC, "link.secret_file = 'no-such-file'", "cannot read"),
        (HMAC, "link.expression = '$uri'", "only for scheme"),
        (HMAC, "link.prefix_parameter = 'expires'", "two parameters"),
        (SECURE_LINK, "link.bind_address = true", "only for scheme"),
        (
            SECURE_LINK,
            "link.expression = '$uri SECRET'",
            "write $secret",
        ),
        (SECURE_LINK, "link.expression = '$uri $SECRET'", "at byte 6"),
        (SECURE_LINK, "link.expression = '${uri'", "at byte 1"),
        (SECURE_LINK, "link.expression = '$uri $secret'", "extend"),
        (SECURE_LINK, "link.expires_parameter = 'a&b'", "not a name"),
        ("", "request.remember = '1s'", "url"),
        ("", "forward_credentials = true", "needs an auth"),
    ] {
        let (passed, printed) = check(&format!("{base}\n{}", line.replace("SECRET", SECRET)));
        assert!(!passed && printed.contains(cause), "{line}: {printed}");
    }
}
