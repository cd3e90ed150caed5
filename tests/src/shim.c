/* Loaded into a member with LD_PRELOAD to give it a bad disk, clock or name service.
 * shim.rs compiles this file and steers it through the directory $SHIM_CONTROL. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <netdb.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

/* Shared with the test. The order is that of `Knob` in shim.rs. */
struct knobs {
    _Atomic int64_t hold_syncs, syncs_before_hold, held_syncs, sync_delay_ms, fail_syncs, disk_full,
        clock_offset_s, failed_lookups;
};

static struct knobs before_start;
static struct knobs *knobs = &before_start;
static const char *control, *data_dir;
static int sync_log = -1;

/* The function that ours hides. Other libraries may call us before `start` has run. */
#define REAL(name)                                                                                 \
    ({                                                                                             \
        static void *_Atomic found;                                                                \
        if (!found) found = dlsym(RTLD_NEXT, #name);                                               \
        (__typeof__(&name))found;                                                                  \
    })

static int open_control(const char *name, int flags) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", control, name);
    return open(path, flags | O_CLOEXEC, 0600);
}

__attribute__((constructor)) static void start(void) {
    control = getenv("SHIM_CONTROL");
    data_dir = getenv("SHIM_DATA_DIR");
    if (!control || !data_dir) abort();
    int file = open_control("knobs", O_RDWR);
    void *shared = mmap(NULL, sizeof *knobs, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    sync_log = open_control("synced", O_WRONLY | O_CREAT | O_APPEND);
    if (shared == MAP_FAILED || sync_log < 0) abort();
    close(file);
    knobs = shared;
}

static int is_data(int file, char path[PATH_MAX]) {
    char link[32];
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    ssize_t length = readlink(link, path, PATH_MAX - 1);
    if (length < 0 || !data_dir) return 0;
    path[length] = '\0';
    return strncmp(path, data_dir, strlen(data_dir)) == 0;
}

static int fail(int cause) {
    errno = cause;
    return -1;
}

/* Every sync that returns is noted in the sync log with the length that it made durable. */
static int sync_with(int (*real)(int), int file) {
    char path[PATH_MAX];
    struct stat before;
    if (!is_data(file, path) || fstat(file, &before) != 0) return real(file);
    if (knobs->sync_delay_ms) usleep(knobs->sync_delay_ms * 1000);
    if (knobs->hold_syncs && knobs->syncs_before_hold-- <= 0) {
        knobs->held_syncs++;
        while (knobs->hold_syncs) usleep(2000);
    }
    if (knobs->fail_syncs) return fail(EIO);
    if (real(file) != 0) return -1;
    dprintf(sync_log, "%lld %s\n", (long long)before.st_size, path);
    return 0;
}

int fsync(int file) { return sync_with(REAL(fsync), file); }

int fdatasync(int file) { return sync_with(REAL(fdatasync), file); }

/* As on a real disk, the write that fills it is cut short, and later ones fail. */
ssize_t write(int file, const void *bytes, size_t length) {
    static atomic_flag filled = ATOMIC_FLAG_INIT;
    char path[PATH_MAX];
    if (knobs->disk_full && is_data(file, path)) {
        if (length < 2 || atomic_flag_test_and_set(&filled)) return fail(ENOSPC);
        length /= 2;
    }
    return REAL(write)(file, bytes, length);
}

int clock_gettime(clockid_t clock, struct timespec *now) {
    int result = REAL(clock_gettime)(clock, now);
    if (result == 0 && (clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE))
        now->tv_sec += knobs->clock_offset_s;
    return result;
}

int gettimeofday(struct timeval *restrict now, void *restrict zone) {
    int result = REAL(gettimeofday)(now, zone);
    if (result == 0) now->tv_sec += knobs->clock_offset_s;
    return result;
}

/* RocksDB waits until wall-clock times, which the kernel reads on the true clock. */
int pthread_cond_timedwait(pthread_cond_t *restrict condition, pthread_mutex_t *restrict mutex,
                           const struct timespec *restrict until) {
    struct timespec true_until = {until->tv_sec - knobs->clock_offset_s, until->tv_nsec};
    return pthread_cond_clockwait(condition, mutex, CLOCK_REALTIME, &true_until);
}

/* A name under .test is the file of that name, which holds an address. DNS is never asked. */
int getaddrinfo(const char *restrict name, const char *restrict service,
                const struct addrinfo *restrict hints, struct addrinfo **restrict found) {
    const char *suffix = name ? strrchr(name, '.') : NULL;
    if (!suffix || strcmp(suffix, ".test") != 0)
        return REAL(getaddrinfo)(name, service, hints, found);

    char address[64] = "";
    int file = open_control(name, O_RDONLY);
    ssize_t length = file < 0 ? 0 : read(file, address, sizeof address - 1);
    if (file >= 0) close(file);
    if (length <= 0) {
        knobs->failed_lookups++;
        return EAI_NONAME;
    }
    return REAL(getaddrinfo)(address, service, hints, found);
}
