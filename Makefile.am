ACLOCAL_AMFLAGS = -I build-aux

AM_CPPFLAGS = -D_GNU_SOURCE -DSYSCONFDIR='"$(sysconfdir)"' -I$(srcdir)/src -I$(srcdir)/include \
	$(ASSERTIONS)
AM_CFLAGS = -std=c11 -fvisibility=hidden -pthread $(WARNINGS)

include_HEADERS = include/rwsched.h
pkgconfigdir = $(libdir)/pkgconfig
pkgconfig_DATA = include/rwsched.pc

dist_man_MANS = man/rwsched.1 man/librwsched.7 man/rwsched.rules.5 man/rwsched.3

exampledir = $(docdir)/examples
dist_example_DATA = \
	man/examples/cloud-volume.rules \
	man/examples/mariadb.rules \
	man/examples/nginx.rules \
	man/examples/postgresql.rules \
	man/examples/qemu-img.rules \
	man/examples/rocksdb.rules \
	man/examples/sqlite.rules

EXTRA_DIST = bootstrap NEWS src/README src/debian/build

.PHONY: deb
deb:
	$(srcdir)/src/debian/build $(srcdir) $(PACKAGE_VERSION)

include src/Makefile.am
include test/Makefile.am
include bench/Makefile.am
