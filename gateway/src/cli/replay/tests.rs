use super::*;

fn read_with(bytes: impl AsRef<[u8]>, reading: &Reading) -> anyhow::Result<Vec<String>> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Rows::open(file.path(), reading)?.messages()?.collect()
}

fn read(bytes: impl AsRef<[u8]>) -> anyhow::Result<Vec<String>> {
    read_with(bytes, &Reading::default())
}

const CLEAN: &str = "time,°C,load\n06:00,-0.0120000000000004,1250.50\n06:01,9.76,\n";
const EXPECTED: [&str; 2] =
    [r#"{"time":"06:00","°C":-0.0120000000000004,"load":1250.50}"#, r#"{"time":"06:01","°C":9.76,"load":null}"#];

#[test]
fn csv_as_people_save_it_gives_the_same_messages() {
    let utf16: Vec<u8> =
        format!("\u{feff}{}", CLEAN.replace(',', "\t")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(read(utf16).unwrap(), EXPECTED);
    for text in [
        CLEAN.into(),
        format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace(',', ", "),
        CLEAN.replace('\n', ",\n"),
        CLEAN.replace(',', ";").replace('.', ","),
        format!("sep=;\n{}", CLEAN.replace(',', ";")),
        format!("Compressor log, January\n\n{CLEAN}\n,,\n"),
        format!("Compressor log,,\n{CLEAN}"),
        "time;°C;load\n06:00;-0,0120000000000004;1.250,50\n06:01;9,76;NA".into(),
        "\"time\",\"°C\",\"load\"\n\"1\",\"06:00\",-0.0120000000000004,1250.50\n\"2\",\"06:01\",9.76,NA\n".into(),
        "time,°C,load,\n1,06:00,(0.0120000000000004),１２５０．５０,\n2,06:01,9.76,n/a,\n".into(),
        ",time,°C,load\n0,06:00,-0.0120000000000004,\"1,250.50\"\n1,06:01,9.76,\n".into(),
    ] {
        assert_eq!(read(&text).unwrap_or_else(|error| panic!("{text:?}: {error}")), EXPECTED, "{text:?}");
    }
}

#[test]
fn what_is_ambiguous_or_broken_is_named() {
    for (bytes, words) in [
        (&b"a;b\nx;1.234\n"[..], "1.234 on line 2 is ambiguous"),
        (b"a;b\nx;1.5\ny;2,5\n", "line 3 has 2,5"),
        (b"a,\xb0C\nx,1\n", "--encoding"),
        (b"1,2\n3,4\n", "--header-line 0"),
        (b"celsius\n21,5\n22,5\n", "--delimiter"),
        (b"a,b\n1,2\n3,4\n5\n", "line 4 has 1 values"),
        (b"a,b\n1,2\n3,\"x\n5,6\n", "line 3 opens a quote"),
        (b"a,a\n1,2\n", "two columns"),
        (b"a,b\n", "no rows"),
        (b"{\"a\":1}\n{\"a\":\n", "line 2 is not JSON"),
    ] {
        let error = format!("{:#}", read(bytes).unwrap_err());
        assert!(error.contains(words), "{}: {error}", bytes.escape_ascii());
    }
}

#[test]
fn options_settle_what_the_file_leaves_open() {
    let reading =
        Reading { encoding: Some("windows-1252".into()), decimal: Some(Decimal::Comma), ..Reading::default() };
    assert_eq!(read_with(b"a;\xb0C\nx;1.234\n", &reading).unwrap(), [r#"{"a":"x","°C":1234}"#]);
    assert_eq!(
        read_with("a,b\n\"x, y\",1.50\r\n", &Reading { raw: true, ..Reading::default() }).unwrap(),
        ["\"x, y\",1.50"]
    );
}

#[test]
fn text_stays_text() {
    assert_eq!(
        read("id,note,n\n007,\"a \"\"b\"\"\n\nc\",1\n120,10.100.200.201,2\n").unwrap(),
        [r#"{"id":"007","note":"a \"b\"\n\nc","n":1}"#, r#"{"id":"120","note":"10.100.200.201","n":2}"#]
    );
    assert_eq!(read("{\"a\": 1.50}\r\n\r\n{\"a\":2}").unwrap(), ["{\"a\": 1.50}", "{\"a\":2}"]);
}

#[test]
fn lines_of_units_and_totals_are_pointed_out_and_can_be_skipped() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "when,load\n,kg\nMon,1\nTue,2\nTotal,3\n").unwrap();
    let warnings = Rows::open(file.path(), &Reading::default()).unwrap().warnings().join("\n");
    assert!(warnings.contains("--skip-line 2") && warnings.contains("--skip-line 5"), "{warnings}");
    let rows = Rows::open(file.path(), &Reading { skip_line: vec![2, 5], ..Reading::default() }).unwrap();
    assert_eq!((rows.len(), rows.warnings().len()), (2, 0));
}
