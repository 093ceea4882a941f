//! The trace CSV as people save it, and as it goes wrong.

use std::fs::File;
use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

use crate::{Folder, Printed, ROOMY, TRACE, replayed, understood};

/// `TRACE`, packed by `xz`.
const XZ: &[u8] = include_bytes!("trace.csv.xz");

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_small_trace_gives_the_ratios_worked_out_by_hand() {
    let printed = replayed(TRACE);
    assert!((printed.figure("byte_hit_ratio") - 3.0 / 7.0).abs() < 1e-9);
    assert_eq!(printed.figure("start_hit_ratio"), 0.5);
    assert_eq!(printed.figure("object_hit_ratio"), 0.25);
    assert_eq!(printed.figure("origin_bytes"), f64::from(4 << 20));
}

#[test]
fn every_way_of_saving_a_trace_reads_the_same_and_needs_no_remark() {
    let each_line = |change: fn(&str) -> String| {
        String::from_iter(TRACE.lines().map(|line| change(line) + "\n"))
    };
    let lines = Vec::from_iter(TRACE.lines());
    let texts = [
        format!("\u{feff}{TRACE}"),
        TRACE.replace('\n', "\r\n"),
        TRACE.replace('\n', "\r"),
        TRACE.trim_end().into(),
        TRACE.replace('\n', "\n\n,,,,\n"),
        TRACE.replace(',', ", "),
        TRACE.replace(',', "\t").replace('.', ","),
        format!("sep=;\n{}", TRACE.replace(',', ";").replace('.', ",")),
        format!("Plays by time, May\n\n{}", TRACE.to_uppercase()),
        TRACE
            .replace("4194304", "\"4,194,304\"")
            .replace("2097152", "2097152.0"),
        each_line(|line| format!("\"{}\"", line.replace(',', "\",\""))),
        each_line(|line| Vec::from_iter(line.rsplit(',')).join(",")),
        TRACE
            .replace('\n', ",\"two,\nlines\"\n")
            .replacen("\"two,\nlines\"", "remark", 1),
        [0, 2, 1, 0, 4, 3].map(|index| lines[index]).join("\n"),
    ];
    let mut files = Vec::from(texts.map(String::into_bytes));
    let marked = format!("\u{feff}{TRACE}");
    files.extend([
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        TRACE.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        [gzip(&TRACE[..50]), gzip(&TRACE[50..])].concat(),
        XZ.into(),
    ]);
    let expected = understood(TRACE);
    for (index, file) in files.into_iter().enumerate() {
        let printed = understood(file);
        assert_eq!(printed.results, expected.results, "form {index}");
        assert_eq!(printed.remarks, expected.remarks, "form {index}");
    }
}

#[test]
fn names_in_a_legacy_code_page_stay_distinct() {
    understood(b"time,object,size,offset,bytes\n0,\xe9,9,0,9\n1,\xe8,9,0,9\n").says("2 titles");
}

#[test]
fn rotated_files_and_standard_input_join_in_order_of_time() {
    let lines = Vec::from_iter(TRACE.lines());
    let folder = Folder::with([lines[0], lines[3], lines[4]].join("\n"))
        .and("older", gzip(&lines[..3].join("\n")))
        .and("empty", "");
    let older = File::open(folder.0.path().join("older")).unwrap();
    let output = folder
        .command(&format!("empty in - {ROOMY}"))
        .stdin(older)
        .output();
    assert_eq!(
        Printed::of(output.unwrap()).results,
        replayed(TRACE).results
    );
}

#[test]
fn unreadable_lines_are_counted_and_the_first_is_named() {
    let long = "x".repeat(1 << 20);
    for (line, cause) in [
        ("NaN,a,9,0,9", "time \"NaN\" is not a number"),
        ("1e300,a,9,0,9", "time \"1e300\" is too large"),
        ("\"1,234\",a,9,0,x", "bytes \"x\" is not a number"),
        ("1,a,9,0,-9", "bytes \"-9\" is negative"),
        (
            "1,a,9000000000000000000,0,9",
            "size \"9000000000000000000\" is over the limit",
        ),
        ("1,a,9", "it has no bytes"),
        ("1,5,7,9,0,9", "it has 6 fields where the header has 5"),
        ("1,\"a,9,0,9", "a quote is never closed"),
        (&long, "it is longer than 256 KiB"),
    ] {
        let file = TRACE.replacen("1.25", &format!("\n{line}\n1.25"), 1) + "rubbish\n";
        let printed = replayed(file.replace('\n', "\r\n"));
        printed.says(&format!(
            "2 unreadable lines skipped; the first is line 4 of in: {cause}"
        ));
        assert_eq!(printed.figure("requests"), 4.0);
    }
}

#[test]
fn a_file_that_cannot_be_used_is_an_error_that_names_the_cause() {
    let packed = gzip(TRACE);
    let header = "time,object,size,offset,bytes\n";
    let row = |index| format!("0,{index},1099511627776,0,9\n");
    let vast = header.to_owned() + &String::from_iter((0..2000).map(row));
    let endless = header.to_owned() + &"0,a,1099511627776,0,1099511627776\n".repeat(2000);
    for (content, cause) in [
        (&b""[..], "in: the input is empty"),
        (header.as_bytes(), "in: the input is empty"),
        (
            b"\nhello\n\xff\x00",
            "in: no line is readable; line 2: it is neither",
        ),
        (
            b"time,size,bytes\n1,2,3",
            "line 1: the header has no \"object\" column",
        ),
        (
            b"time,object,bytes,Bytes\n",
            "more than one \"bytes\" column",
        ),
        (
            b"time\tobject\tbytes\n1,234\ta\t5",
            "time \"1,234\" is ambiguous",
        ),
        (
            &packed[..packed.len() - 12],
            "the gzip archive is truncated",
        ),
        (&XZ[..XZ.len() - 12], "the xz archive is truncated"),
        (
            b"time;object;bytes\n1.500;a;296.000",
            "bytes \"296.000\" is ambiguous",
        ),
        (b"PK\x03\x04", "a zip archive"),
        (vast.as_bytes(), "would hold more than"),
        (endless.as_bytes(), "the trace delivers more than"),
    ] {
        Folder::with(content).fails("in", cause);
    }
    Folder::with("").fails("absent", "absent: No such file");
}

#[test]
fn changed_sizes_and_spans_past_the_end_are_settled_and_reported() {
    let printed = understood(
        "time,object,size,offset,bytes\n0,a,100,90,50\n1,a,100,100,5\n2,a,200,0,5\n3,a,200,0,0",
    );
    assert_eq!(printed.results, "0,0,100,90,10,start\n2,1,200,0,5,start\n");
    printed
        .says("1 title whose size changed")
        .says("1 span past the end");
    printed
        .says("1 span wholly outside")
        .says("1 request that delivered no bytes");
}

#[test]
fn a_later_segment_starts_a_play_only_after_a_pause() {
    let printed = understood("time,object,bytes\n0,a/1.ts,9\n4,a/2.ts,9\n5,a/1.ts,9\n500,a/2.ts,9");
    let beginnings = printed
        .results
        .lines()
        .filter_map(|row| row.rsplit(',').next());
    assert_eq!(
        Vec::from_iter(beginnings),
        ["start", "next-segment", "start", "start"]
    );
    printed.says("1 row naming a later segment");
}

#[test]
fn a_row_further_into_a_title_in_play_is_a_seek_and_still_a_start() {
    let trace = "time,object,size,offset,bytes\n0,a,9000,0,100\n1,a,9000,8900,100\n2,a,9000,0,500\n\
        60,a,9000,4000,100\n61,b,9000,4000,100\n200,a,9000,0,100\n9000,a,9000,4000,100";
    let printed = understood(trace);
    let rows = printed.results.lines();
    assert_eq!(
        Vec::from_iter(rows.filter_map(|row| row.rsplit(',').next())),
        ["start", "seek", "seek", "seek", "start", "start", "start"]
    );
    printed.says("3 rows further into a title in play");
    assert_eq!(replayed(trace).figure("starts"), 7.0);
}

#[test]
fn seeks_that_a_trace_does_not_mark_leave_adaptive_ahead() {
    let marked = Folder::with("").run("--generate films --write-trace -");
    let rows = marked.results.lines();
    let unmarked = Vec::from_iter(rows.map(|row| row.rsplit_once(',').unwrap().0)).join("\n");
    let replay = "in --policy adaptive,chunk-s3fifo --memory 1% --json --set store.chunk_size=8MiB";
    let results = Folder::with(unmarked).run(replay).json();
    let [ours, theirs] = [0, 1].map(|at| results[at]["byte_hit_ratio"].as_f64().unwrap());
    assert!(ours >= theirs + 0.01, "{ours} against {theirs}");
}
