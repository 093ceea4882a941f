use std::fs;
use std::process::Command;

use crate::support::{Daemon, KIB, MIB, Title};
use crate::{MISS, objects, play, start};

/// Runs the binary, and returns what it wrote to both outputs.
#[track_caller]
fn run(line: &str, variables: &[(&str, &str)], code: i32) -> String {
    let mut command = Command::new(env!("CARGO_BIN_EXE_headstart"));
    let output = command
        .env_clear()
        .envs(variables.iter().copied())
        .args(line.split(' '))
        .output()
        .unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.code(), Some(code), "{text}");
    text
}

#[test]
fn warm_and_purge_reach_every_node() {
    let (origin, first) = start();
    let second = Daemon::start(origin.address);
    let nodes = format!(
        "--admin {} --admin http://{}/",
        first.admin_address, second.admin_address
    );
    for path in ["/a.mp4", "/b.mp4", "/c.mp4", "/d/e.mp4"] {
        origin.put(path, Title::video(2 * MIB).header("cache-tag", path));
    }
    let list = tempfile::NamedTempFile::new().unwrap();
    fs::write(&list, "\u{feff}# tonight\r\n/b.mp4\r\n\r\n/c.mp4\n/d/e.mp4").unwrap();

    let text = run(
        &format!(
            "warm /a.mp4?x=1&y=2 --bytes 1MiB --from {} {nodes}",
            list.path().display()
        ),
        &[],
        0,
    );
    assert_eq!(
        text.matches("1.0 MiB of 2.0 MiB cached\n").count(),
        8,
        "{text}"
    );
    let text = run(&format!("purge --soft --prefix / {nodes}"), &[], 0);
    assert_eq!(text.matches("4 titles marked stale").count(), 2, "{text}");
    let text = run(
        &format!("purge /a.mp4?x=1&y=2 --url /b.mp4 --tag /c.mp4 --prefix /d/ {nodes}"),
        &[],
        0,
    );
    assert_eq!(text.matches("1 title purged").count(), 8, "{text}");
    assert_eq!(objects(&second, "")["total"], 0);
}

#[test]
fn a_failing_node_is_named_and_the_others_are_done() {
    let (origin, open) = start();
    let locked = Daemon::with(origin.address, 64 * MIB, &["admin.token = 'sesame'"]);
    let film = origin.put("/a.mp4", Title::video(KIB));
    play(&open, "/a.mp4", film, MISS);
    // Bound, so that nobody else has the port, but not listening.
    let deaf = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    deaf.bind(&std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into())
        .unwrap();
    let down = deaf.local_addr().unwrap().as_socket().unwrap();

    let nodes = format!(
        "{down},{},{},{}",
        locked.admin_address, open.address, open.admin_address
    );
    let text = run("purge /a.mp4", &[("HEADSTART_ADMIN", &nodes)], 1);
    for expected in [
        "cannot connect",
        "pass --token",
        "not the admin API's",
        "1 title purged",
        &format!("failed on {down}"),
    ] {
        assert!(text.contains(expected), "{expected}: {text}");
    }
    let line = format!("purge /a.mp4 --admin {}", locked.admin_address);
    run(&line, &[("HEADSTART_ADMIN_TOKEN", "sesame")], 0);
    run(&format!("{line} --token sesame"), &[], 0);
}

#[test]
fn a_title_that_is_not_held_fails_the_warm_but_not_the_next_title() {
    let (origin, daemon) = start();
    origin.put("/a.mp4", Title::video(KIB));
    let text = run(
        &format!(
            "warm /gone\n.mp4 nonsense /a.mp4 --admin {}",
            daemon.admin_address
        ),
        &[],
        1,
    );
    for expected in [
        "/gone\\n.mp4: the origin answered 404",
        "must start with /",
        "/a.mp4: 1.0 KiB",
        "1 of 3 done",
    ] {
        assert!(text.contains(expected), "{expected}: {text}");
    }
}

#[test]
fn misuse_ends_with_code_two() {
    let (_origin, daemon) = start();
    let admin = daemon.admin_address;
    for line in ["purge", "purge --soft", "warm", "warm /a --bytes lots"] {
        run(&format!("{line} --admin {admin}"), &[], 2);
    }
    for address in [
        format!("https://{admin}"),
        format!("http://{admin}/api"),
        "127.0.0.1:99999".into(),
    ] {
        run(&format!("purge /a --admin {address}"), &[], 2);
    }
}

#[test]
fn the_token_is_never_printed() {
    let (check, variable) = ("check --origin http://127.0.0.1:1", "HEADSTART_ADMIN_TOKEN");
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "admin.token = 8675309").unwrap();
    let texts = [
        run(check, &[(variable, "8675309")], 0),
        run(check, &[(variable, "8675309 x")], 1),
        run(
            &format!("{check} --config {}", file.path().display()),
            &[],
            1,
        ),
        run("purge --help", &[(variable, "8675309")], 0),
    ];
    for text in texts {
        assert!(
            text.contains("token") && !text.contains("8675309"),
            "{text}"
        );
    }
}
