# Debian's programs, with everything that is written kept in the temporary directory.
prefix: /usr
exec_prefix: /usr
bindir: /usr/bin
sbindir: /usr/sbin
includedir: /usr/include
libdir: /usr/lib/trafficserver
libexecdir: /usr/lib/trafficserver/modules
sysconfdir: @DIRECTORY@
datadir: @DIRECTORY@
localstatedir: @DIRECTORY@
runtimedir: @DIRECTORY@
logdir: @DIRECTORY@
cachedir: @DIRECTORY@/cache
