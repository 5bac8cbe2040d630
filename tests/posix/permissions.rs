use crate::common::{Scratch, require, shell};
use crate::{PRELUDE, new_pool, script};

/// Runs a script on a mount, and first on the filesystem under it to show that it asks nothing else.
#[track_caller]
pub fn as_on_a_local_filesystem(text: &str) {
    shell(Scratch::new().path(), &format!("{PRELUDE}{text}")).succeeds();
    script(&new_pool(), text);
}

#[test]
fn a_supplementary_group_gives_access() {
    require!(Fuse, Root, Program("setpriv"));
    as_on_a_local_filesystem(
        "
        echo secret > f; chown 0:50 f; chmod 640 f
        is secret as 1000 1000,50 cat f
        fails as 1000 1000,51 cat f
        fails as 1000 1000,50 truncate -s 0 f
    ",
    );
}

#[test]
fn in_a_sticky_directory_only_the_owner_removes() {
    require!(Fuse, Root, Program("setpriv"));
    as_on_a_local_filesystem(
        "
        mkdir -m 1777 d; as 1000 1000 touch d/f
        fails as 1001 1001 rm -f d/f
        fails as 1001 1001 mv d/f d/g
        as 1000 1000 rm d/f
    ",
    );
}

#[test]
fn a_setgid_directory_passes_on_its_group() {
    require!(Fuse, Root, Program("setpriv"), Program("python3"));
    as_on_a_local_filesystem(
        r#"
        mkdir d; chown 0:50 d; chmod 2777 d
        as 1000 1000 mkdir d/sub; is '2755 1000 50' stat -c '%a %u %g' d/sub
        make='import os, sys; os.open(sys.argv[1], os.O_CREAT, 0o2755)'
        as 1000 1000,50 /usr/bin/python3 -c "$make" d/member; is '2755 50' stat -c '%a %g' d/member
        as 1000 1000 /usr/bin/python3 -c "$make" d/outsider; is '755 50' stat -c '%a %g' d/outsider
    "#,
    );
}

#[test]
fn changing_a_file_clears_its_privileges() {
    require!(Fuse, Root, Program("setpriv"), Program("setcap"));
    as_on_a_local_filesystem(
        "
        for change in 'echo >> f' ': > f' 'truncate -s 1 f' 'fallocate -l 9999 f' \
                'dd if=/dev/zero of=f bs=4096 count=1 conv=notrunc oflag=direct status=none'; do
            echo data > f; chown 0:50 f
            chmod 6777 f; sh -c \"$change\"; is 6777 stat -c %a f
            as 1000 1000,50 sh -c \"$change\"; is 777 stat -c %a f
            chmod 2666 f; as 1000 1000,50 sh -c \"$change\"; is 2666 stat -c %a f
            as 1000 1000 sh -c \"$change\"; is 666 stat -c %a f
            setcap cap_net_raw=p f; sh -c \"$change\"; is '' getcap f
            chmod 6777 f; setcap cap_net_raw=p f; sh -c \"$change\"; is '' getcap f; is 6777 stat -c %a f
            setcap cap_net_raw=p f; as 1000 1000 sh -c \"$change\"; is '' getcap f; is 777 stat -c %a f
        done
        chmod 6777 f; chown : f; is 777 stat -c %a f
        chmod 6777 f; setcap cap_net_raw=p f; chown 1 f; is 777 stat -c %a f; is '' getcap f
    ",
    );
}

#[test]
fn a_setuid_program_loses_its_power_as_soon_as_it_is_written() {
    require!(Fuse, Root, Program("setpriv"));
    script(
        &new_pool(),
        "
        cp /usr/bin/id id; chmod 4777 id
        is 0 as 1000 1000 ./id -u
        is 1000 as 1000 1000 sh -c 'echo >> id; ./id -u'
    ",
    );
}
