/* A getaddrinfo that is as slow as a test wants, and never asks DNS. See name_service.rs. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <limits.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static FILE *open_control(const char *name, const char *mode) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", getenv("NAME_SERVICE"), name);
    return fopen(path, mode);
}

/* Whether the file exists and holds a word. */
static int read_word(const char *name, char word[64]) {
    FILE *file = open_control(name, "re");
    if (!file) return 0;
    int found = fscanf(file, "%63s", word) == 1;
    fclose(file);
    return found;
}

static void record(const char *event, const char *name) {
    FILE *file = open_control("lookups", "ae");
    if (!file) abort();
    fprintf(file, "%s %d %s\n", event, (int)getpid(), name);
    fclose(file);
}

int getaddrinfo(const char *restrict name, const char *restrict service,
                const struct addrinfo *restrict hints, struct addrinfo **restrict found) {
    char address[64], word[64];
    if (!name) return EAI_NONAME;
    record("begin", name);
    /* The delay is read again and again, so that a test can end a look-up that hangs. */
    for (long waited_ms = 0; read_word("delay-ms", word) && waited_ms < atol(word); waited_ms += 20)
        usleep(20000);
    int known = read_word(name, address);
    record("end", name);
    if (!known) return EAI_AGAIN;

    struct addrinfo numeric = {.ai_flags = AI_NUMERICHOST};
    if (hints) numeric.ai_socktype = hints->ai_socktype;
    __typeof__(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
    return real(address, service, &numeric, found);
}
