AC_PREREQ([2.69])
AC_INIT([librwsched], [0.1.0])
AC_CONFIG_SRCDIR([src/core/scheduler.c])
AC_CONFIG_AUX_DIR([build-aux])
AC_CONFIG_MACRO_DIRS([build-aux])
AM_INIT_AUTOMAKE([1.16 foreign subdir-objects -Wall])
AM_SILENT_RULES([yes])

AC_REQUIRE_AUX_FILE([tap-driver.sh])

AC_PROG_AWK
AC_PROG_CC
AM_PROG_AR
LT_INIT([disable-static])
PKG_PROG_PKG_CONFIG

AC_CHECK_SIZEOF([long])
AS_IF([test "$ac_cv_sizeof_long" != 8], [AC_MSG_ERROR([librwsched needs a 64-bit system])])
AC_CHECK_FUNC([closefrom], [], [AC_MSG_ERROR([librwsched needs glibc 2.34 or later])])
AC_CHECK_HEADER([libaio.h], [], [AC_MSG_ERROR([libaio.h is missing: install libaio-dev])])
AC_CHECK_LIB([aio], [io_pgetevents], [:],
             [AC_MSG_ERROR([libaio 0.3.111 or later is missing: install libaio-dev])])
AC_CHECK_HEADER([uthash.h], [], [AC_MSG_ERROR([uthash.h is missing: install uthash-dev])])

PKG_CHECK_MODULES([NCURSES], [ncursesw])
PKG_CHECK_MODULES([YAML], [yaml-0.1], [AC_DEFINE([HAVE_LIBYAML])],
                  [AC_MSG_WARN([libyaml is missing: 'rwsched import' is left out])])
PKG_CHECK_MODULES([CHECK], [check >= 0.15], [],
                  [AC_MSG_WARN([Check is missing: 'make check' needs it])])
PKG_CHECK_MODULES([FUSE], [fuse3], [], [AC_MSG_WARN([libfuse3 is missing: 'make check' needs it])])

AC_ARG_ENABLE([strict-warnings],
              [AS_HELP_STRING([--enable-strict-warnings], [make many warnings errors, as CI does])])
WARNINGS='-Wall -Wextra'
AS_IF([test "$enable_strict_warnings" = yes],
      [WARNINGS="$WARNINGS -Werror -Wconversion -Wshadow -Wcast-qual -Wformat=2 -Wundef \
-Wstrict-prototypes -Wmissing-prototypes -Wwrite-strings -Wpointer-arith"
       HOOK_WARNINGS='-Wframe-larger-than=12288 -Walloca'])
AC_SUBST([WARNINGS])
AC_SUBST([HOOK_WARNINGS])

AC_ARG_ENABLE([assertions],
              [AS_HELP_STRING([--enable-assertions],
                              [abort on a broken invariant; for tests, never for real data])])
AS_IF([test "$enable_assertions" != yes], [ASSERTIONS=-DNDEBUG])
AC_SUBST([ASSERTIONS])

AC_CONFIG_FILES([Makefile include/rwsched.pc])
AC_OUTPUT
