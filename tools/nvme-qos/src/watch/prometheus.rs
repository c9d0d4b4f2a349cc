// SPDX-License-Identifier: GPL-2.0

//! The figures in Prometheus's text format.

use super::figures::{ClassFigures, Figures, Service};
use std::fmt::Write;

/// A name, what it means, and how to get it.
type Metric<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

const SERVICE: [Metric<Service>; 10] = [
    (
        "due_share_ratio",
        "Part of the drive that is due if everyone active wants more.",
        |of| of.due_share,
    ),
    (
        "share_ratio",
        "Part of the drive that was achieved.",
        |of| Some(of.share),
    ),
    ("requests_per_second", "Requests completed.", |of| {
        Some(of.iops)
    }),
    ("read_bytes_per_second", "Bytes read.", |of| {
        Some(of.read_bps)
    }),
    ("written_bytes_per_second", "Bytes written.", |of| {
        Some(of.write_bps)
    }),
    ("wait_seconds", "Mean time in the scheduler.", |of| {
        Some(of.wait_us? / 1e6)
    }),
    ("drive_seconds", "Mean time in the drive.", |of| {
        Some(of.drive_us? / 1e6)
    }),
    (
        "latency_p50_seconds",
        "Median time in scheduler and drive.",
        |of| Some(of.p50_us? / 1e6),
    ),
    (
        "latency_p99_seconds",
        "99th percentile of the time in scheduler and drive.",
        |of| Some(of.p99_us? / 1e6),
    ),
    ("held_back", "1 if requests wait in the scheduler.", |of| {
        Some(u8::from(of.held_by.is_some()).into())
    }),
];

const TENANT: [Metric<Service>; 1] = [(
    "kept_speed_ratio",
    "Estimated rate over the rate with the drive to itself.",
    |of| of.kept_speed,
)];

const CLASS: [Metric<ClassFigures>; 6] = [
    ("reads_total", "Reads since the drive was bound.", |of| {
        Some(of.counters.reads as f64)
    }),
    (
        "read_bytes_total",
        "Bytes read since the drive was bound.",
        |of| Some(of.counters.read_bytes as f64),
    ),
    ("writes_total", "Writes since the drive was bound.", |of| {
        Some(of.counters.writes as f64)
    }),
    (
        "written_bytes_total",
        "Bytes written since the drive was bound.",
        |of| Some(of.counters.written_bytes as f64),
    ),
    ("held_requests", "Requests now in the scheduler.", |of| {
        Some(of.counters.held as f64)
    }),
    (
        "target_impossible",
        "1 if the latency target cannot be met.",
        |of| Some(u8::from(of.counters.target_impossible).into()),
    ),
];

const DRIVE: [Metric<Figures>; 1] = [(
    "window_bytes",
    "What may be in the drive while tenants compete.",
    |of| Some(of.window_bytes as f64),
)];

fn label(name: &str, value: &str) -> String {
    // The text may end up on a terminal too.
    let value = value.replace(|c: char| c.is_control(), "\u{fffd}");
    format!(
        "{name}=\"{}\"",
        value.replace('\\', "\\\\").replace('"', "\\\"")
    )
}

fn families<T>(out: &mut String, prefix: &str, metrics: &[Metric<T>], subjects: &[(String, &T)]) {
    for (name, help, value) in metrics {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        let name = format!("nvme_qos_{prefix}{name}");
        let _ = writeln!(out, "# HELP {name} {help}\n# TYPE {name} {kind}");
        for (labels, subject) in subjects {
            if let Some(value) = value(subject) {
                let _ = writeln!(out, "{name}{{{labels}}} {value}");
            }
        }
    }
}

pub fn text(all: &[Figures]) -> String {
    let (mut drives, mut classes, mut services, mut tenants) = (vec![], vec![], vec![], vec![]);
    for figures in all {
        let drive = [
            label("drive", &figures.drive),
            label("serial", &figures.identity.serial),
        ]
        .join(",");
        for class in &figures.classes {
            let labels = format!("{drive},{}", label("class", class.class));
            for tenant in &class.tenants {
                let own = [
                    label("name", &tenant.who.name),
                    label(
                        "pid",
                        &tenant
                            .who
                            .pid
                            .map(|pid| pid.to_string())
                            .unwrap_or_default(),
                    ),
                    label("cgroup", tenant.who.cgroup.as_deref().unwrap_or_default()),
                    label("level", &tenant.level.to_string()),
                ];
                tenants.push((format!("{labels},{}", own.join(",")), &tenant.service));
            }
            services.push((labels.clone(), &class.service));
            classes.push((labels, class));
        }
        drives.push((drive, figures));
    }
    let mut out = String::new();
    families(&mut out, "", &DRIVE, &drives);
    families(&mut out, "class_", &CLASS, &classes);
    families(&mut out, "class_", &SERVICE, &services);
    families(&mut out, "tenant_", &SERVICE, &tenants);
    families(&mut out, "tenant_", &TENANT, &tenants);
    out
}

#[cfg(test)]
mod tests {
    use super::{super::figures::tests::example, text};

    #[test]
    fn a_name_stays_inside_its_label() {
        let text = text(&[example(Default::default(), "a\"} 1\nb\\")]);
        let wanted =
            "nvme_qos_tenant_requests_per_second{drive=\"nvmeq0\",serial=\"\",class=\"high\",\
                      name=\"a\\\"} 1\u{fffd}b\\\\\",pid=\"1\",cgroup=\"\",level=\"4\"} 100";
        assert!(text.lines().any(|line| line == wanted), "{text}");
        assert!(text
            .lines()
            .all(|line| line.starts_with("# ") || line.starts_with("nvme_qos_")));
    }
}
