// SPDX-License-Identifier: GPL-2.0

//! `predict`, `admit` and `solve`, on a drive that is simple enough to work out by hand.

use crate::machine::Machine;
use serde_json::{json, Value};

const PROFILE: &str = "var/lib/nvme-qos/Model_X+FIRST.profile";

/// One request at a time: 1 ms for 4 KiB, and 4 ms for 32 KiB.
fn calibrated() -> Machine {
    let curve = |size: u32, iops: f64| {
        let point = |depth: u32| json!({"depth": depth, "iops": iops, "p99_us": f64::from(depth) * 1e6 / iops});
        json!({"op": "read", "size": size, "points": [point(1), point(2), point(4)]})
    };
    let machine = Machine::new();
    machine.write(
        PROFILE,
        json!({"serial": "", "model": "", "curves": [curve(4096, 1000.0), curve(32768, 250.0)]})
            .to_string(),
    );
    machine
}

fn figures(predictions: &Value, key: &str) -> Vec<f64> {
    predictions
        .as_array()
        .unwrap()
        .iter()
        .map(|each| each[key].as_f64().unwrap().round())
        .collect()
}

#[test]
fn predictions_are_the_papers_where_that_is_exact() {
    let all = calibrated().json("predict nvmeq0 high:depth=32 medium:depth=32 low:depth=32");
    // Equation 1, and equation 3: 32 / 32 * 56 * 1 ms.
    assert_eq!(figures(&all, "iops"), [571.0, 286.0, 143.0]);
    assert_eq!(figures(&all, "mean_us")[0], 56_000.0);
}

#[test]
fn kept_speed_is_shown_beside_what_is_due() {
    let machine = calibrated();
    let line = "predict nvmeq0 high low:size=32k low:rate=10iops";
    let percents = |key: &str| -> Vec<f64> {
        let percent = |each: &Value| (each[key].as_f64().unwrap() * 100.0).round();
        machine
            .json(line)
            .as_array()
            .unwrap()
            .iter()
            .map(percent)
            .collect()
    };
    assert_eq!(percents("due_share"), [80.0, 10.0, 10.0]);
    // 800 parts of 1 ms to 190 / 8 of 4 ms, in the 99% of the time that the third leaves.
    assert_eq!(percents("kept_speed"), [88.0, 11.0, 100.0]);
    assert!(
        machine.ok(line).contains("80%  88%"),
        "{}",
        machine.ok(line)
    );
    let unscheduled = machine.json(&format!("{line} --set policy=none"));
    assert!(unscheduled[0]["due_share"].is_null());
}

#[test]
fn what_one_leaves_goes_to_the_others_by_weight() {
    let machine = calibrated();
    assert_eq!(
        figures(
            &machine.json("predict nvmeq0 high medium low:rate=100iops"),
            "iops"
        ),
        [600.0, 300.0, 100.0]
    );
    let capped = machine.json("predict nvmeq0 high high low --set high.max_iops=200");
    assert_eq!(
        (figures(&capped, "iops"), &capped[0]["limit"]),
        (vec![100.0, 100.0, 800.0], &json!("cap"))
    );
}

#[test]
fn mixed_sizes_take_their_own_time() {
    let machine = calibrated();
    let line = "predict nvmeq0 high:size=4k low:size=32k --set low.weight=32";
    // Equal bytes: 8 small and 1 large take 12 ms. Equal commands: one of each takes 5 ms.
    assert_eq!(figures(&machine.json(line), "iops"), [667.0, 83.0]);
    assert_eq!(
        figures(&machine.json(&format!("{line} --set policy=wrr")), "iops"),
        [200.0, 200.0]
    );
}

#[test]
fn an_impossible_set_says_by_how_much_and_changes_nothing() {
    let machine = calibrated();
    let (status, output, _) =
        machine.run("solve nvmeq0 high:min=600iops medium:min=600iops --headroom 0 --apply --json");
    let report: Value = serde_json::from_str(&output).unwrap();
    assert_eq!((status, &report["applied"]), (3, &json!(false)));
    assert!(
        figures(&report["promises"], "predicted")
            .iter()
            .all(|iops| (490.0..510.0).contains(iops)),
        "{report}"
    );
    assert!(machine.read("nvmeq0/qos/policy").contains("[time]"));
    assert!(machine
        .run("solve nvmeq0 high:min=2000iops --headroom 0")
        .1
        .contains("misses by 1.01k IOPS (50%)"));
}

#[test]
fn admit_goes_by_what_solve_has_promised() {
    let machine = calibrated();
    machine.refuses("admit nvmeq0 low", "no promise is on record");
    machine.ok("solve nvmeq0 low:min=400iops --apply");
    assert!(
        machine.json("predict nvmeq0 high medium low")[2]["iops"]
            .as_f64()
            .unwrap()
            > 400.0 / 0.9
    );
    machine.ok("admit nvmeq0 high:min=100iops --record");

    let (status, output, _) = machine.run("admit nvmeq0 low:depth=64");
    let broken: Vec<_> = output
        .lines()
        .filter(|line| line.contains("misses by"))
        .collect();
    assert!(
        status == 3 && broken.len() == 1 && broken[0].starts_with("low:min=400iops"),
        "{output}"
    );
    assert!(output.contains("high:min=100iops"), "{output}");
}

#[test]
fn a_promise_of_latency_says_that_it_leaves_out_unmeasured_writes() {
    let machine = calibrated();
    let warning = |promise: &str| machine.run(&format!("solve nvmeq0 high:{promise}")).2;
    assert!(warning("latency=1s").contains("floods of reads only"));
    assert_eq!(warning("min=100iops"), "");
}

#[test]
fn bad_input_names_its_cause() {
    let machine = calibrated();
    for (line, cause) in [
        ("predict nvmeq1 high", "run `nvme-qos calibrate nvmeq1`"),
        ("predict nvmeq0 hihg", "not a class"),
        ("predict nvmeq0 high:depth=0", "depth takes 1 to"),
        ("predict nvmeq0 high:op=write", "calibrate --scratch"),
        ("solve nvmeq0 high:min=5000", "needs a unit"),
        (
            "solve nvmeq0 high:min=2MB/s,rate=1MB/s",
            "less than its min",
        ),
        ("solve nvmeq0 high", "nothing is promised"),
        ("predict high --profile nvmeq0/serial", "is no profile"),
    ] {
        machine.refuses(line, cause);
    }
    machine.write(PROFILE, machine.read(PROFILE).replace("250.0", "0"));
    machine.refuses("predict nvmeq0 high", "impossible curve");
}

#[test]
fn calibrate_writes_only_when_told_twice() {
    let machine = Machine::new();
    machine.write("sys/block/nvmeq0n1/queue/logical_block_size", "4096\n");
    machine.refuses("calibrate nvmeq0 --write", "add --yes");
    machine.refuses("calibrate nvmeq0 --sizes 512", "multiples of 4096");
    machine.write(
        "proc/self/mountinfo",
        "30 1 259:1 / /srv rw - ext4 /dev/x rw\n",
    );
    machine.refuses("calibrate nvmeq0 --write --yes", "mounted on /srv");
}

#[test]
fn a_number_that_could_be_misread_is_refused_unless_it_is_on_record() {
    let machine = calibrated();
    for tenant in ["depth=1.024", "min=1.000IOPS", "size=4.096k", "depth=1,024"] {
        machine.refuses(&format!("predict nvmeq0 high:{tenant}"), "is ambiguous");
    }
    let (status, _, errors) = machine.run("solve nvmeq0 high:min=1iops --headroom 1.500");
    assert!(status == 2 && errors.contains("is ambiguous"), "{errors}");

    let record = PROFILE.replace(".profile", ".promises");
    machine.write(&record, "high:min=1.125MB/s,depth=4\n");
    let promises = &machine.json("admit nvmeq0 low")["promises"];
    assert_eq!(figures(promises, "promised"), [1_125_000.0]);
}

#[test]
fn thousands_of_tenants_are_judged_and_only_the_search_is_limited() {
    let machine = calibrated();
    let tenants = |count: u32| -> String {
        let tenant = |index| format!(" high:min=10iops,rate={}iops", 10 + index);
        (0..count).map(tenant).collect()
    };
    let many = tenants(2000);
    let predictions = machine.json(&format!("predict nvmeq0{many}"));
    let iops = |index: usize| predictions[index]["iops"].as_f64().unwrap();
    assert!((iops(0) - 0.5).abs() < 1e-3 && (iops(1999) - 0.5).abs() < 1e-3);

    machine.refuses(&format!("solve nvmeq0{many}"), "up to 500 tenants");
    let (status, output, _) = machine.run(&format!("admit nvmeq0{many}"));
    assert!(status == 3 && output.contains("no others are tried"));
}

#[test]
fn a_profile_may_be_utf16_but_not_of_any_size() {
    let machine = calibrated();
    let (text, clean) = (machine.read(PROFILE), machine.ok("predict nvmeq0 high"));
    let marked = format!("\u{feff}{text}\r\n");
    let utf16: Vec<_> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    machine.write(PROFILE, utf16);
    assert_eq!(machine.ok("predict nvmeq0 high"), clean);

    let mut profile: Value = serde_json::from_str(&text).unwrap();
    profile["curves"] = vec![profile["curves"][0].clone(); 129].into();
    machine.write(PROFILE, profile.to_string());
    machine.refuses("predict nvmeq0 high", "over 128 curves");
    machine.write(PROFILE, text + &" ".repeat(1 << 20));
    machine.refuses("predict nvmeq0 high", "over 1 MiB");
}

const CONFIG: &str = "etc/nvme-qos.toml";

#[test]
fn a_named_tenant_gets_a_floor_and_the_lines_for_it() {
    let machine = calibrated();
    assert_eq!(machine.run("admit nvmeq0 low:min=600iops").0, 3);
    let line = "admit nvmeq0 low:unit=db,min=600iops";
    let section = "[[group]]\nunit = \"db\"\nserial = \"FIRST\"\nclass = \"low\"\nmin_iops = 600\n";
    assert!(machine.ok(line).ends_with(section), "{}", machine.ok(line));
    let solved = machine.json("solve nvmeq0 low:volume=tank/vm,min=2MB/s");
    assert_eq!(
        solved["settings"],
        machine.json("solve nvmeq0 high:min=1iops")["settings"]
    );
    assert_eq!(
        solved["groups"][0],
        "[[group]]\nvolume = \"tank/vm\"\nserial = \"FIRST\"\nmin_bandwidth = \"2MB/s\"\n"
    );

    // With those lines nothing is lacking, and the floor is not counted twice.
    machine.write(CONFIG, section);
    assert_eq!(machine.json(line)["groups"], json!([]));
    let predicted = machine.json("predict nvmeq0 low:unit=db.service high");
    assert_eq!(figures(&predicted, "iops"), [619.0, 381.0]);
    machine.ok(&format!("{line} --record"));
    machine.ok("admit nvmeq0 low:unit=db.service,min=700iops");
}

#[test]
fn the_floors_of_the_configuration_are_promised_already() {
    let machine = calibrated();
    let status = |min: u32| {
        machine
            .run(&format!("admit nvmeq0 low:unit=new,min={min}iops"))
            .0
    };
    // 900 IOPS are counted on, of which floors may take 15/16.
    assert_eq!([status(820), status(850)], [0, 3]);
    for floor in [
        "min_iops = 450",
        "min_bandwidth = '1800KiB/s'",
        "min_iops = '50%'",
    ] {
        machine.write(CONFIG, format!("[[group]]\nunit = 'web@*'\n{floor}\n"));
        assert_eq!([status(370), status(410)], [0, 3], "{floor}");
    }
    let (code, output, _) = machine.run("solve nvmeq0 high:min=500iops");
    assert!(
        code == 3 && output.contains("unit web@* (line 1)"),
        "{output}"
    );

    // Each cgroup that a pattern means has the floor.
    machine.write(CONFIG, "[[group]]\nunit = 'web@*'\nmin_iops = 300\n");
    machine.add_cgroup("system.slice/web@1.service");
    assert_eq!(status(500), 0);
    machine.add_cgroup("system.slice/web@2.service");
    assert_eq!([status(200), status(500)], [0, 3]);

    machine.write(
        CONFIG,
        "[[group]]\nunit = 'db'\nserial = '1E5'\nmin_iops = 800\n",
    );
    assert_eq!(status(800), 0);
    machine.write(CONFIG, "[[group]]\nunit = 'new'\nmax_read_iops = 100\n");
    assert_eq!([status(100), status(110)], [0, 3]);
}

#[test]
fn a_tenant_names_one_group_of_its_own() {
    let machine = calibrated();
    for (tenants, cause) in [
        ("low:unit=web@*,min=1iops", "without a pattern"),
        ("low:unit=,min=1iops", "takes one name"),
        ("low:unit=a,volume=t/v,min=1iops", "is one unit"),
        ("low:volume=v,min=1iops", "is not POOL/VOLUME"),
        (
            "low:unit=a,min=1iops high:unit=a.service",
            "describe it once",
        ),
    ] {
        machine.refuses(&format!("admit nvmeq0 {tenants}"), cause);
    }
}

#[test]
fn scratch_space_is_never_taken_from_another_drive() {
    let machine = Machine::new();
    machine.write("sys/block/nvmeq0n1/queue/logical_block_size", "4096\n");
    machine.refuses("calibrate nvmeq0 --scratch", "is in no pool");
    machine.refuses("calibrate nvmeq0 --scratch=dev", "on nvmeq0 alone");
    machine.refuses("calibrate nvmeq0 --scratch=missing", "not a directory");
    for wrong in [
        "--scratch --write",
        "--scratch-size 1G",
        "--scratch --scratch-size 1M",
    ] {
        assert_eq!(machine.run(&format!("calibrate nvmeq0 {wrong}")).0, 2);
    }
}
