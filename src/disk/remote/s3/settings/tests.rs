//! Where requests would go, and with which key. Nothing here sends any.

use std::fs;

use tempfile::TempDir;

use super::process::Process;
use super::{Environment, Key, Setting, Settings};
use crate::disk::remote::url::Url;

const FAR: &str = "http://far.invalid";
const AMAZON: &str = "https://s3.us-east-1.amazonaws.com";
const KEYS: [(&str, &str); 2] = [
    ("aws_access_key_id", "ID"),
    ("aws_secret_access_key", "SECRET"),
];

struct Home(TempDir);

impl Home {
    fn with(config: impl AsRef<[u8]>) -> Self {
        let home = Self(tempfile::tempdir().unwrap());
        fs::create_dir(home.0.path().join(".aws")).unwrap();
        home.write(".aws/config", config);
        home
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), bytes).unwrap();
    }

    fn read(&self, query: &str, variables: &[(&str, &str)]) -> Result<Settings, String> {
        let environment = Environment {
            variables: variables
                .iter()
                .map(|&(n, v)| (n.into(), v.into()))
                .collect(),
            home: Some(self.0.path().into()),
        };
        let Ok(Url::S3(url)) = Url::parse(&format!("s3://b?{query}")) else {
            panic!("{query}")
        };
        Settings::read(&url, &environment).map_err(|error| error.to_string())
    }

    fn summary(&self, query: &str, variables: &[(&str, &str)]) -> String {
        let builder = self.read(query, variables).unwrap().builder;
        let value = |key| builder.get_config_value(&key).unwrap_or("-".into());
        [Key::Endpoint, Key::Region, Key::AccessKeyId, Key::Token]
            .map(value)
            .join(" ")
    }

    /// With keys in the variables, so that only the endpoint is in question.
    fn endpoint(&self, query: &str, more: &[(&str, &str)]) -> Result<String, String> {
        self.read(query, &[&KEYS, more].concat())
            .map(|it| it.endpoint)
    }
}

#[test]
fn the_address_comes_first_then_the_variables_then_the_files() {
    let home = Home::with(
        "[profile far]\nregion = north\nendpoint_url=https://far.invalid\n\
         # region = old\nsts =\n  region = nested\n[default]\nregion = south\n",
    );
    let keys = "[far]\r\naws_access_key_id = FAR\r\naws_secret_access_key=//a=b\r\n";
    home.write(".aws/credentials", keys);
    let more = [
        ("aws_session_token", "token"),
        ("aws_endpoint_url", "http://near.invalid"),
    ];
    let set = [KEYS, more].concat();
    assert_eq!(home.summary("", &set), "http://near.invalid south ID token");
    let far = "https://far.invalid north FAR -";
    assert_eq!(home.summary("profile=far", &set), far);
    assert_eq!(home.summary("", &[("aws_profile", "far")]), far);
    let own = home.summary("profile=far&region=west&endpoint=http://own.invalid", &set);
    assert_eq!(own, "http://own.invalid west FAR -");
}

#[test]
fn missing_keys_are_an_error_and_no_reason_to_look_elsewhere() {
    let home = Home::with("[profile sso]\nsso_session = work\n");
    let error = |query, variables: &[_]| home.read(query, variables).err().unwrap();
    assert!(error("", &[]).contains("AWS_ACCESS_KEY_ID is not set"));
    assert!(error("profile=typo", &[]).contains("profile typo"));
    assert!(error("profile=sso", &[]).contains("line 2: qcfs cannot log in"));
    assert!(error("", &[("aws_access_key_id", "I\nD"), KEYS[1]]).contains("character"));
}

#[test]
fn an_endpoint_is_found_however_it_is_written() {
    let plain = "[default]\nendpoint_url = http://far.invalid\n";
    let utf16 = "\u{feff}".encode_utf16().chain(plain.encode_utf16());
    let encoded = [
        [b"\xef\xbb\xbf", plain.as_bytes()].concat(),
        [b"# J\xfcrgen's\n", plain.as_bytes()].concat(),
        utf16.flat_map(u16::to_le_bytes).collect(),
        plain.replace('\n', "\r").into(),
    ];
    let texts = [
        "[default]\ns3 =\n  max_queue_size = 1\n\n  # why\n\tendpoint_url = FAR\nregion = r",
        "[default]\nservices = x\nendpoint_url = http://other.invalid\n\
         [services x]\nsts =\n  endpoint_url = http://sts.invalid\ns3 =\n  endpoint_url='FAR'",
        "[services x]\ns3 =\nendpoint_url = FAR\n[profile default]\nservices = x",
        "  [ default ] ; mine\n  region = r\n  Endpoint_URL: FAR/ # the attic",
        "[profile \"default\"]\nregion = r\n  endpoint_url=FAR",
        "[DEFAULT]\nendpoint_url = FAR\n[other]\nnote = one\n  and two",
    ];
    for config in texts
        .map(|text| text.replace("FAR", FAR).into_bytes())
        .into_iter()
        .chain(encoded)
    {
        let endpoint = Home::with(&config).endpoint("", &[]);
        assert_eq!(endpoint.as_deref(), Ok(FAR), "{}", config.escape_ascii());
    }
    let home = Home::with("[default]\nsts =\n  endpoint_url = http://sts.invalid");
    assert_eq!(home.endpoint("", &[]).unwrap(), AMAZON);
    home.write("other", plain);
    for path in ["~/other", "$HOME/other"] {
        assert_eq!(
            home.endpoint("", &[("aws_config_file", path)]).unwrap(),
            FAR
        );
    }
}

#[test]
fn what_cannot_be_read_never_leads_to_amazon() {
    for (config, line) in [
        ("endpoint_url = http://SECRET.invalid", 1),
        ("\n[default\nendpoint_url = http://far.invalid", 2),
        ("[default]\r\n\r\nSECRET\r\n", 3),
        ("[default]\nendpoint_url http//far.invalid", 2),
        ("[default]\nendpoint_url http://far.invalid", 2),
        ("[default]\nendpoint_url =\n  http://far.invalid", 3),
        ("[default]\nendpoint_url =", 2),
        ("[default]\nendpoint = http://far.invalid", 2),
        ("[default]\ns3 =\n  endpoint-url = http://far.invalid", 3),
        (
            "[default]\n[services x]\ns3 =\n  endpoint_url = http://far.invalid",
            4,
        ),
        ("[default]\nendpoint_url = far.invalid", 2),
        ("[default]\nservices = typo\n[services x]", 2),
    ] {
        let error = Home::with(config).endpoint("", &[]).expect_err(config);
        assert!(
            error.contains(&format!(".aws/config, line {line}: ")),
            "{error}"
        );
        assert!(!error.contains("SECRET"), "{error}");
    }
    let home = Home::with("");
    std::os::unix::fs::symlink("unmounted", home.0.path().join(".aws/credentials")).unwrap();
    assert!(
        home.endpoint("", &[])
            .unwrap_err()
            .contains(".aws/credentials")
    );
    for path in ["~/absent", "~/.aws"] {
        let variables = [("aws_config_file", path)];
        let error = home.endpoint("", &variables).unwrap_err();
        assert!(
            error.starts_with("cannot read") && error.contains(&path[1..]),
            "{error}"
        );
        // A disk that needs nothing from the files does without them.
        assert_eq!(
            home.endpoint(&format!("endpoint={FAR}"), &variables)
                .unwrap(),
            FAR
        );
    }
}

#[test]
fn the_bucket_goes_into_the_host_name_on_request() {
    let home = Home::with("[default]\ns3 =\n  addressing_style = virtual");
    let endpoint = |query| home.endpoint(query, &[]);
    assert_eq!(
        endpoint("endpoint=http://far.invalid:9&addressing=virtual").unwrap(),
        "http://b.far.invalid:9"
    );
    assert_eq!(
        endpoint("endpoint=http://far.invalid&addressing=path").unwrap(),
        FAR
    );
    assert_eq!(
        endpoint("region=r").unwrap(),
        "https://b.s3.r.amazonaws.com"
    );
    assert_eq!(
        endpoint("endpoint=http://[::1]:9").unwrap(),
        "http://[::1]:9"
    );
    assert!(endpoint("endpoint=http://127.0.0.1&addressing=virtual").is_err());
}

#[test]
fn a_credential_process_is_run_again_when_its_keys_expire() {
    let home = Home::with("");
    let process = |command: &str| {
        let (value, origin) = (command.into(), "config, line 3".into());
        Process::new(&Setting { value, origin }, &Environment::default())
    };
    let cat = process(&format!("cat '{}/my keys'", home.0.path().display())).unwrap();
    let key_after = |id: &str, expiry: &str| {
        let keys = r#"{"Version":1,"AccessKeyId":"ID","SecretAccessKey":"s","Expiration":"AT"}"#;
        home.write("my keys", keys.replace("ID", id).replace("AT", expiry));
        cat.credential().unwrap().key_id.clone()
    };
    assert_eq!(key_after("first", "2001-01-01T00:00:00Z"), "first");
    assert_eq!(key_after("second", "2999-01-01T00:00:00+02:00"), "second");
    assert_eq!(key_after("third", "2999-01-01T00:00:00Z"), "second");
    for (command, reason) in [
        ("sh -c 'echo locked >&2; exit 3' SECRET", "locked"),
        ("echo SECRET", "must print JSON"),
        ("/absent SECRET", "cannot run"),
        ("echo 'SECRET", "quotes"),
    ] {
        let error = process(command)
            .and_then(|it| it.credential())
            .unwrap_err()
            .to_string();
        assert!(
            error.contains(reason) && error.contains("line 3"),
            "{error}"
        );
        assert!(!error.contains("SECRET"), "{error}");
    }
}

#[test]
fn a_style_of_addressing_holds_only_where_it_was_meant_to() {
    let home = Home::with("[default]\ns3 =\n  addressing_style = virtual\n");
    assert_eq!(home.endpoint(&format!("endpoint={FAR}"), &[]).unwrap(), FAR);
    let by_variable = home.endpoint("", &[("aws_endpoint_url", FAR)]);
    assert_eq!(by_variable.unwrap(), "http://b.far.invalid");
}

#[test]
fn profiles_whose_names_differ_only_in_case_stay_apart() {
    let keys = "aws_access_key_id = ID\naws_secret_access_key = SECRET\n";
    let home = Home::with(format!(
        "[default]\n[Default]\nendpoint_url = {FAR}\n{keys}"
    ));
    assert_eq!(home.endpoint("profile=Default", &[]).unwrap(), FAR);
    assert_eq!(home.endpoint("", &[]).unwrap(), AMAZON);
}

#[test]
fn a_relative_path_does_not_depend_on_where_the_daemon_goes() {
    let expanded = Environment::default().expand("ca.pem");
    assert_eq!(expanded, std::env::current_dir().unwrap().join("ca.pem"));
}
