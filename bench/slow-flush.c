// Preloaded into a program, this delays each flush by DELAY milliseconds, as a spinning or remote disk does.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <unistd.h>

#define WRAP(type, name, flushes, parameters, arguments)           \
  type name parameters {                                           \
    if (flushes) usleep(DELAY * 1000);                             \
    return ((type(*) parameters)dlsym(RTLD_NEXT, #name)) arguments; \
  }

WRAP(int, fsync, 1, (int fd), (fd))
WRAP(int, fdatasync, 1, (int fd), (fd))
WRAP(int, syncfs, 1, (int fd), (fd))
// LMDB ends a transaction with a write to a descriptor that was opened with O_DSYNC.
WRAP(ssize_t, pwrite, fcntl(fd, F_GETFL) & O_DSYNC, (int fd, const void *b, size_t n, off_t at), (fd, b, n, at))
WRAP(ssize_t, pwrite64, fcntl(fd, F_GETFL) & O_DSYNC, (int fd, const void *b, size_t n, off64_t at), (fd, b, n, at))
