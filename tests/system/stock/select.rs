use super::{filter, pipe};

fn select(parameters: &str, input: impl AsRef<[u8]>) -> Result<String, String> {
    filter("select", parameters, input).map(|output| String::from_utf8(output).unwrap())
}

/// Lines of an ID, a word, and numbers spelled in many ways.
pub fn table(lines: usize, separator: &str) -> String {
    let mut random = fastrand::Rng::with_seed(4);
    let line = |id| {
        let value = random.f64() * 200.0 - 100.0;
        let value = match random.u8(..6) {
            0 => format!("{value}"),
            1 => format!("{value:e}"),
            2 => format!("{value:+.0}"),
            3 => format!("{value:.1}"),
            _ => format!("{value:.*}", random.usize(..16)),
        };
        let word = random.choice(["oslo", "osl", "zürich", "x"]).unwrap();
        [format!("{id}"), word.into(), value, format!("{}\n", random.u8(..))].join(separator)
    };
    (0..lines).map(line).collect()
}

#[test]
fn selection_equals_awk() {
    for (separator, option, awk) in
        [(",", "", "-F,"), ("\t", "", "-F\t"), (" \t ", "separator=space", "-F ")]
    {
        let table = table(3000, separator);
        for (parameters, program) in [
            ("field=3 min=-10.5 max=12.3", "$3 >= -10.5 && $3 <= 12.3"),
            ("field=4 min=224", "$4 >= 224"),
            ("max=17", "$1 <= 17"),
            ("field=2 equals=osl", "$2 == \"osl\""),
        ] {
            let expected = pipe("awk", [awk, program], table.as_bytes());
            assert!((100..table.len() / 2).contains(&expected.len()));
            let selected = select(&format!("{parameters} {option}"), &table).unwrap();
            assert!(selected.as_bytes() == expected, "{parameters} {option}");
        }
    }
}

#[test]
fn a_bound_is_met_exactly_by_any_spelling_of_its_number() {
    let same = "0.3\n.3\n3e-1\n+0.30\n0.30000000000000000000\n 0.3 \n\"0.3\"\n";
    let others = "0.30000000000000004\n0.2999999999999\n-0.3\n3.\n";
    let (others, same) = (
        [others, "0.30000001\n1234567\n12345678.3\n-0\n"].concat(),
        [same, "0.30000000\n0000000.3\n"].concat(),
    );
    assert_eq!(
        select("min=0.3 max=0.3", [&others[..], &same].concat().repeat(3)).unwrap(),
        same.repeat(3)
    );
}

#[test]
fn text_as_people_save_it_gives_the_same_result() {
    let clean =
        "\"city, land\",price\nOslo,12\n\"Rome, \"\"old\"\"\ntown\",\"30\"\nBern,7\n5\" disk,10\n";
    let expected = clean.replace("Bern,7\n", "");
    for saved in [
        clean.into(),
        clean.replace('\n', "\r\n"),
        clean.replace('\n', "\r"),
        format!("\u{feff}{clean}"),
        clean.replace("Oslo", "\u{feff}Oslo"),
        clean.trim_end().into(),
        format!("\n{}\r\n \n,\n", clean.replace("Bern", "\n,,\nBern")),
    ] {
        for parameters in ["field=2 min=10", "\u{feff}field=price\r\nmin=10\r\n"] {
            assert_eq!(select(parameters, &saved).unwrap(), expected, "{saved:?}");
        }
    }
    assert_eq!(
        select("field=2 min=10 header=skip max=12", clean).unwrap(),
        "Oslo,12\n5\" disk,10\n"
    );
    assert_eq!(select("field=2 min=2", "a;1\nb;2\n").unwrap(), "b;2\n");
    assert_eq!(
        select("equals='a \"b\"'", "a\n\"a \"\"b\"\"\"\na b\n").unwrap(),
        "\"a \"\"b\"\"\"\n"
    );
    assert_eq!(select("field=2 equals=", "a,b\nc,\n,\nd,\"\"\n").unwrap(), "c,\nd,\"\"\n");
    assert_eq!(select("field=2 min=0 invalid=skip", "a,1\nb,n/a\nc\nd,2").unwrap(), "a,1\nd,2\n");
    assert_eq!(select("min=0", "").unwrap(), "");
}

#[test]
fn a_line_that_cannot_be_read_is_named() {
    let long = |length: usize| format!("a,1\n{},2\n", "x".repeat(length - 2));
    assert_eq!(select("field=2 min=0", long(65536)).unwrap(), long(65536));
    for (input, reason) in [
        ("a,b\r\n1,2\r\n\r\n3,x\r\n", "line 4: field 2 is no number"),
        ("\"a\nb\",1\nc,\n", "line 3: field 2 is no number"),
        ("a,1\nb,nan\n", "line 2: field 2 is no number"),
        ("a,1\nb,-.\n", "line 2: field 2 is no number"),
        ("a,1\nb,1.2.3\n", "line 2: field 2 is no number"),
        ("a,1\nb,1:\n", "line 2: field 2 is no number"),
        ("a,1x\n", "line 1: field 2 is no number"),
        ("a;b\nc;1,5\n", "line 2: field 2 is no number"),
        ("a;1,5\n", "line 1: ambiguous; give separator="),
        ("a,1\nb\nc,2\n", "line 2: there is no field 2"),
        ("a,1\n\"b,2\nc,3\n", "line 2: a quote is not closed"),
        ("a\0,\0", "line 1: binary or UTF-16; use UTF-8"),
        (&long(65537), "line 2: longer than 64 KiB"),
    ] {
        // Only what is not near the end takes the quick path.
        for blank_lines in [0, 99] {
            let input = format!("{input}{}", "\n".repeat(blank_lines));
            assert_eq!(select("field=2 min=0", input).unwrap_err(), reason);
        }
    }
    assert_eq!(select("field=c min=0", "a,b\n").unwrap_err(), "line 1: no field has that name");
}

/// Single bytes never take the quick path and whole inputs mostly do, so this compares the two.
#[test]
fn odd_text_gives_one_result_however_it_is_cut() {
    let pieces = [
        "1", "1", "25", ".", ",", ",", "\n", "\n", "\r", "\r\n", "\"", " ", "\t", "\x0c", "a", ";",
        "|", "\u{feff}",
    ];
    let mut random = fastrand::Rng::with_seed(9);
    for _ in 0..400 {
        let text: String = (0..40).map(|_| random.choice(pieces).unwrap()).collect();
        let field = random.u8(1..4);
        let condition = random.choice(["min=2", "equals=1", "equals="]).unwrap();
        let separator = random.choice(["", "separator=|", "separator=."]).unwrap();
        let outcome = select(
            &format!("field={field} {condition} {separator} invalid=skip"),
            format!("1,1\n{text}{}", "\n".repeat(99)),
        );
        assert!(outcome.err().is_none_or(|reason| reason.ends_with("a quote is not closed")));
    }
}
