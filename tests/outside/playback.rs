//! ffmpeg decodes the same frames from nginx directly, through a cold cache and a warm one.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use crate::nginx::Nginx;
use crate::program::run;
use crate::support::{Daemon, MIB};

/// Ten seconds at 25 frames each. Noise and a fine quantiser make megabytes at little cost.
const VIDEO: &str = "-f lavfi -i testsrc2=size=320x240:rate=25,noise=alls=20:allf=t \
                     -f lavfi -i sine=frequency=440 -t 10 -g 25 -q:v 2";

pub fn ffmpeg() -> Command {
    let mut command = Command::new("ffmpeg");
    command.args(["-nostdin", "-loglevel", "error"]);
    // ffmpeg would otherwise send even loopback requests to this proxy.
    command.env_remove("http_proxy");
    command
}

pub fn nginx_with(encoding: &str) -> Nginx {
    let nginx = Nginx::start();
    let mut command = ffmpeg();
    command.current_dir(nginx.media_directory());
    run(command.args(encoding.split_whitespace()), "");
    nginx
}

fn nginx_with_film() -> Nginx {
    let nginx = nginx_with(&format!("{VIDEO} -c:v mpeg4 -c:a aac film.mp4"));
    expect_index_at_end(&nginx);
    nginx
}

pub fn expect_index_at_end(nginx: &Nginx) {
    let film = fs::read(nginx.media_directory().join("film.mp4")).unwrap();
    let index = film.windows(4).rposition(|name| name == b"moov").unwrap();
    assert!(index as u64 > 4 * MIB, "the index is at {index}");
}

fn frames(server: SocketAddr, path: &str, options: &[&str]) -> Vec<String> {
    let mut command = ffmpeg();
    command
        .args(options)
        .args(["-i", &format!("http://{server}{path}")]);
    let checksums = run(command.args(["-f", "framemd5", "-"]), "");
    let frames = checksums.lines().filter(|line| !line.starts_with('#'));
    frames.map(str::to_owned).collect()
}

fn expect_same_frames(nginx: &Nginx, path: &str, options: &[&str]) {
    let direct = frames(nginx.address, path, options);
    assert!(direct.len() > 100, "only {} frames", direct.len());
    let log_when_cold = nginx.access_log();
    let daemon = Daemon::start(nginx.address);

    assert_eq!(frames(daemon.address, path, options), direct, "cold");
    if !options.is_empty() {
        // A seek leaves a gap that the next play may read ahead into; a whole play fills it.
        let whole = frames(nginx.address, path, &[]);
        assert_eq!(frames(daemon.address, path, &[]), whole, "partly cached");
    }
    daemon.settle();
    let log_when_warm = nginx.access_log();
    assert_ne!(log_when_warm, log_when_cold);

    assert_eq!(frames(daemon.address, path, options), direct, "warm");
    daemon.settle();
    assert_eq!(nginx.access_log(), log_when_warm);
}

#[test]
fn an_mp4_with_its_index_at_the_end_decodes_the_same() {
    expect_same_frames(&nginx_with_film(), "/film.mp4", &[]);
}

#[test]
fn an_mp4_decodes_the_same_from_a_seek() {
    expect_same_frames(&nginx_with_film(), "/film.mp4", &["-ss", "7"]);
}

#[test]
fn an_mp3_decodes_the_same() {
    let nginx = nginx_with("-f lavfi -i anoisesrc=seed=1 -t 30 -b:a 320k song.mp3");
    expect_same_frames(&nginx, "/song.mp3", &[]);
}

#[test]
fn an_hls_stream_decodes_the_same() {
    let packaging = "-f hls -hls_time 2 -hls_playlist_type vod index.m3u8";
    let nginx = nginx_with(&format!("{VIDEO} -c:v mpeg2video -c:a aac {packaging}"));
    expect_same_frames(&nginx, "/index.m3u8", &[]);
}
