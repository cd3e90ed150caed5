// Preloaded into Chromium. No option stops it from connecting a UDP socket to a public address,
// to learn whether IPv6 has a route.

#include <errno.h>
#include <netinet/in.h>
#include <sys/syscall.h>
#include <unistd.h>

int connect(int socket, const struct sockaddr *address, socklen_t length) {
    int is_loopback = address->sa_family == AF_INET &&
        ntohl(((const struct sockaddr_in *)address)->sin_addr.s_addr) >> 24 == IN_LOOPBACKNET;
    if (is_loopback || address->sa_family == AF_UNIX) {
        return syscall(SYS_connect, socket, address, length);
    }
    errno = ENETUNREACH;
    return -1;
}
