# frozen_string_literal: true

# Proposes a value to a yolmt cluster, or waits for one, with nothing but the generated stubs.
#
#   ruby -I STUBS propose.rb ENDPOINT,ENDPOINT,... NAME [VALUE]

require 'yolmt/v1/consensus_services_pb'

# Tries the members in turn for about 30 s. Every call is safe to repeat on any member, and the
# deadline of each attempt gets past a member that hangs.
def with_failover(members)
  give_up = Time.now + 30
  members.cycle do |member|
    return yield(member, Time.now + 2)
  rescue GRPC::Unavailable, GRPC::DeadlineExceeded, GRPC::ResourceExhausted
    raise if Time.now > give_up

    sleep(rand(0.05..0.15))
  end
end

abort "usage: #{$PROGRAM_NAME} ENDPOINT,ENDPOINT,... NAME [VALUE]" unless [2, 3].include?(ARGV.size)
endpoints, instance, value = ARGV
members = endpoints.split(',').map do |endpoint|
  Yolmt::V1::ConsensusService::Stub.new(endpoint, :this_channel_is_insecure)
end

begin
  if value
    request = Yolmt::V1::ProposeRequest.new(instance: instance, value: value.b)
    response = with_failover(members) { |member, deadline| member.propose(request, deadline: deadline) }
    puts "decided #{response.decision.value.inspect}, chosen: #{response.chosen}"
  else
    request = Yolmt::V1::AwaitDecisionRequest.new(instance: instance)
    response = with_failover(members) { |member, deadline| member.await_decision(request, deadline: deadline) }
    puts "decided #{response.decision.value.inspect}"
  end
rescue GRPC::BadStatus => e
  abort e.details
end
