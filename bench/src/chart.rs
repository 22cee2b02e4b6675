//! The forwarding benchmark's figures as bars, in SVG.

use serde_json::Value;

use crate::forwarding::ON_WIRE;

const PANELS: [(&str, &str, usize); 3] = [
    ("IPv4: ns a packet (less is better)", "/per_packet_ns/ipv4", 0),
    ("IPv6: ns a packet (less is better)", "/per_packet_ns/ipv6", 0),
    ("veth, one core: Mpps (more is better)", "/wire_mpps", 2),
];

pub fn draw(figures: &Value) -> String {
    let (mut shapes, mut y) = (Vec::new(), 0);
    for (title, path, digits) in PANELS {
        let value = |name| Some((name, figures.pointer(path)?[name].as_f64()?));
        let bars: Vec<_> = ON_WIRE.iter().filter_map(|one| value(one.name())).collect();
        let longest = bars.iter().map(|bar| bar.1).fold(0.0, f64::max);
        y += 30;
        shapes.push(format!(r#"<text x="10" y="{y}" font-weight="bold">{title}</text>"#));
        for (name, value) in bars {
            y += 22;
            let (width, colour) =
                (value / longest * 440.0, if name == "direct" { "#1f6feb" } else { "#9aa4af" });
            shapes.push(format!(
                r#"<text x="95" y="{y}" text-anchor="end">{name}</text><rect x="104" y="{}" width="{width:.0}" height="16" fill="{colour}"/><text x="{:.0}" y="{y}">{value:.digits$}</text>"#,
                y - 13,
                width + 110.0
            ));
        }
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"600\" height=\"{}\" font-family=\"sans-serif\" font-size=\"13\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{}\n</svg>\n",
        y + 16,
        shapes.join("\n")
    )
}
