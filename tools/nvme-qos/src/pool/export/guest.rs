// SPDX-License-Identifier: GPL-2.0

//! What gives an export to a guest: QEMU's arguments, and libvirt's XML.

use super::Export;

/// QEMU counts `reconnect` in seconds before this version, and has later dropped it.
const RECONNECT_MS_SINCE: (u32, u32) = (9, 2);

/// Each option with its value. The daemon works on the guest's memory, which must be shared.
pub fn qemu_options(export: &Export) -> [[String; 2]; 5] {
    let id = format!(
        "volume-{}",
        export.name.replace('-', "--").replace('/', "-")
    );
    let reconnect = match export.qemu >= RECONNECT_MS_SINCE {
        true => "reconnect-ms=1000",
        false => "reconnect=1",
    };
    let (path, queues) = (export.socket.replace(',', ",,"), export.queues);
    let socket = format!("socket,id={id},path={path},{reconnect}");
    let device = format!("vhost-user-blk-pci,chardev={id},num-queues={queues}");
    [
        ["-m", "4G"],
        ["-object", "memory-backend-memfd,id=ram,size=4G,share=on"],
        ["-machine", "memory-backend=ram"],
        ["-chardev", &socket],
        ["-device", &device],
    ]
    .map(|pair| pair.map(String::from))
}

/// `word` as a shell takes it.
pub fn quoted(word: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "+,-./=_".contains(c);
    match word.chars().all(is_plain) {
        true => word.into(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

/// For `<domain>`.
pub const LIBVIRT_MEMORY: &str = "\
<memoryBacking>
  <source type='memfd'/>
  <access mode='shared'/>
</memoryBacking>";

/// For `<devices>`.
pub fn libvirt_disk(export: &Export) -> String {
    let escape = |c| match c {
        '&' => "&amp;".into(),
        '<' => "&lt;".into(),
        '>' => "&gt;".into(),
        '\'' => "&apos;".into(),
        '"' => "&quot;".into(),
        _ => String::from(c),
    };
    let path: String = export.socket.chars().map(escape).collect();
    format!(
        "\
<disk type='vhostuser' device='disk' snapshot='no'>
  <driver name='qemu' type='raw' queues='{}'/>
  <source type='unix' path='{path}'>
    <reconnect enabled='yes' timeout='1'/>
  </source>
  <target dev='vdb' bus='virtio'/>
</disk>",
        export.queues
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_stays_text_and_reconnect_follows_the_version() {
        let mut export = Export {
            name: "a-b/c".into(),
            disk: "dm-1".into(),
            socket: "/run/x,server=on '<&\"$y".into(),
            read_only: false,
            queues: 2,
            qemu: (10, 0),
        };
        assert_eq!(
            quoted(&qemu_options(&export)[3][1]),
            r#"'socket,id=volume-a--b-c,path=/run/x,,server=on '\''<&"$y,reconnect-ms=1000'"#
        );
        let disk = libvirt_disk(&export);
        assert!(disk.contains("path='/run/x,server=on &apos;&lt;&amp;&quot;$y'>"));
        export.qemu = (9, 1);
        assert!(qemu_options(&export)[3][1].ends_with(",reconnect=1"));
    }
}
