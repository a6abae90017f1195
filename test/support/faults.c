// Preloaded into the real command, this makes the Nth call of one kind on a file under FAULT_DIR go wrong.
// FAULT_CALL is write, sync, link, rename or any. FAULT_ERRNO is the error, or 0 for SIGKILL just before the call.
// With FAULT_NO_LINKS set, link fails as it does on a file system without hard links.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

static int calls;

static int fails(const char *call, const char *path) {
  const char *directory = getenv("FAULT_DIR"), *wanted = getenv("FAULT_CALL");
  if (strncmp(path, directory, strlen(directory)) || (strcmp(wanted, call) && strcmp(wanted, "any"))) return 0;
  int number = __atomic_add_fetch(&calls, 1, __ATOMIC_SEQ_CST);
  int at = atoi(getenv("FAULT_AT")), error = atoi(getenv("FAULT_ERRNO"));
  if (at == 0) dprintf(2, "call %s\n", call);
  if (number != at) return 0;
  dprintf(2, "fault in %s of %s\n", call, path);
  if (error == 0) kill(getpid(), SIGKILL);
  errno = error;
  return 1;
}

static int fails_on(const char *call, int descriptor) {
  char link[32], path[PATH_MAX] = "";
  if (descriptor <= 2) return 0;
  snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
  return readlink(link, path, sizeof path - 1) > 0 && fails(call, path);
}

static int fails_to_link(const char *from) {
  if (!getenv("FAULT_NO_LINKS")) return fails("link", from);
  errno = EPERM;
  return 1;
}

#define WRAP(type, name, test, parameters, arguments) \
  type name parameters { return test ? -1 : ((type(*) parameters)dlsym(RTLD_NEXT, #name)) arguments; }

WRAP(ssize_t, write, fails_on("write", fd), (int fd, const void *b, size_t n), (fd, b, n))
WRAP(ssize_t, writev, fails_on("write", fd), (int fd, const struct iovec *v, int n), (fd, v, n))
WRAP(ssize_t, pwrite, fails_on("write", fd), (int fd, const void *b, size_t n, off_t at), (fd, b, n, at))
WRAP(ssize_t, pwrite64, fails_on("write", fd), (int fd, const void *b, size_t n, off64_t at), (fd, b, n, at))
WRAP(int, fsync, fails_on("sync", fd), (int fd), (fd))
WRAP(int, fdatasync, fails_on("sync", fd), (int fd), (fd))
WRAP(int, link, fails_to_link(from), (const char *from, const char *to), (from, to))
WRAP(int, rename, fails("rename", from), (const char *from, const char *to), (from, to))
