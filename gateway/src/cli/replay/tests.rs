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
        (b"a,b\n1,2\npaused\n3,4\n5,6\n", "line 3 has 1 values"),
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

/// The rows on one line, and the warnings.
fn logged(bytes: impl AsRef<[u8]>) -> (String, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let rows = Rows::open(file.path(), &Reading::default()).unwrap();
    (rows.messages().unwrap().map(Result::unwrap).collect(), rows.warnings().join("\n"))
}

#[test]
fn toa5_rows_come_under_the_second_lines_names() {
    let file = "\"TOA5\",\"mast\",\"CR300\",\"7\",\"Std.10\",\"CPU:m.CR300\",\"1\",\"Hour\"\r\n\"TIMESTAMP\",\"RECORD\",\"WS\"\r\n\
                \"TS\",\"RN\",\"m/s\"\r\n\"\",\"\",\"Avg\"\r\n\"2027-01-02 03:00:00\",8,\"NAN\"\r\n\"2027-01-02 04:00:00\",9,3.5\r\n";
    let rows = r#"{"TIMESTAMP":"2027-01-02 03:00:00","RECORD":8,"WS":null}{"TIMESTAMP":"2027-01-02 04:00:00","RECORD":9,"WS":3.5}"#;
    assert_eq!(logged(file), (rows.into(), String::new()));
}

#[test]
fn column_is_all_ids_or_all_numbers() {
    for (cells, values) in [
        ("2E11 5120 7731 C0DE", r#""2E11" "5120" "7731" "C0DE""#),
        ("120 007", r#""120" "007""#),
        ("north 4 south", r#""north" "4" "south""#),
        ("009.5 012 -03.25 000.0", "9.5 12 -3.25 0.0"),
        ("1E3 250", "1E3 250"),
    ] {
        let file: String = cells.split(' ').map(|cell| format!("1,{cell}\n")).collect();
        let rows: String = values.split(' ').map(|value| format!(r#"{{"n":1,"v":{value}}}"#)).collect();
        assert_eq!(logged(format!("n,v\n{file}")), (rows, String::new()));
    }
}

#[test]
fn footer_and_zero_bytes_are_left_out_with_a_warning() {
    let (start, rows) = ("at,v\n06:00,1\n", r#"{"at":"06:00","v":1}{"at":"06:01","v":2}"#);
    for (rest, words) in [
        ("06:01,2\n-----\nLogging stopped\n".to_owned(), "line 5 is no row"),
        (format!("06:01,2\n{}", "\0".repeat(5 << 20)), "line 4 has zero bytes"),
        ("06:01,2\n06:02,3\0".into(), "line 4 has zero bytes"),
        (format!("06:0{}06:01,2\n", "\0".repeat(512)), "line 3 has zero bytes"),
    ] {
        let (read, warnings) = logged(start.to_owned() + &rest);
        assert!(read == rows && warnings.contains(words), "{read} {warnings}");
    }
}

#[test]
fn columns_of_one_name_are_numbered() {
    let (rows, warnings) = logged("t,t,t_2,t\n1,2,3,4\n");
    assert_eq!(rows, r#"{"t":1,"t_3":2,"t_2":3,"t_4":4}"#);
    assert!(warnings.contains("column 2 is sent as \"t_3\""), "{warnings}");
}

#[test]
fn json_lines_with_failed_readings_are_sent_as_they_are() {
    let lines = ["{\"v\": NaN, \"note\": \"a\\nan\"}", "{\"v\": [-Infinity, inf]}"];
    assert_eq!(read(lines.join("\n")).unwrap(), lines);
}
